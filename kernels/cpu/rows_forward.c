/* direct_forward.c's job at stride 1 and a POOL of 1 or 2, with Winograd's saving down the columns
 * alone: few channels would not repay the transforms of both axes.
 *
 * The filter's rows are cut into pieces of three, and of two for the rest. F(2, 3) and F(2, 2) give a
 * pair of result rows from four and from three products, and all pieces add to the same four planes.
 * As in winograd.h, zeros and ties stay exact.
 *
 * A register tile is RUN pixels of one plane by one vector of filters. A row of the filter stays in
 * registers, so that a pixel is loaded once for all its taps. A part is BAND pairs of rows.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "layer.h"

#define TWOS ((3 - SIZE % 3) % 3)
#define THREES ((SIZE - 2 * TWOS) / 3)
#define PIECES (THREES + TWOS)
#define PAIRS CEIL_DIV(OUT_HEIGHT * POOL, 2)
#define BANDS CEIL_DIV(PAIRS, BAND)
#define RESULT_WIDTH ROUND_UP(OUT_WIDTH * POOL, RUN)
#define PADDED_WIDTH (RESULT_WIDTH + SIZE - 1)
#define LINE (PADDED_WIDTH * CHANNELS)

enum { PLANES = 4, ONLY_THREES = 2 /* the plane that F(2, 2) has no product in */ };

typedef struct {
    vec weight[PLANES][PIECES][CHANNELS][SIZE];
    vec bias;
} filter_vector;

typedef struct {
    vec planes[PLANES][RESULT_WIDTH];
    vec lines[PLANES][PIECES][CEIL_DIV(LINE, LANES)];
    real padded[(2 * BAND + SIZE - 1) * LINE + LANES];
} rows_scratch;

SCRATCH(forward, rows_scratch);
const int64_t forward_weight_bytes = FILTER_VECTORS * sizeof(filter_vector);

INLINE int first_row(int piece) { return 2 * piece + MIN(piece, THREES); }

void pack_forward_weights(const real *parameters, filter_vector *packed) {
    memset(packed, 0, forward_weight_bytes);
    for (int64_t f = 0; f < FILTERS; f++) {
        filter_vector *own = packed + f / LANES;
        own->bias[f % LANES] = parameters[FILTERS * DEPTH + f];
        ROLLED for (int piece = 0; piece < PIECES; piece++)
            ROLLED for (int64_t k = 0; k < SIZE * CHANNELS; k++) {
                const real *g = parameters + f * DEPTH + first_row(piece) * SIZE * CHANNELS + k;
                real top = g[0], next = g[SIZE * CHANNELS], last = piece < THREES ? g[2 * SIZE * CHANNELS] : next;
                real of_three[] = {top, (top + last + next) / 2, (top + last - next) / 2, last};
                real of_two[] = {top, top + next, 0, last};
                for (int plane = 0; plane < PLANES; plane++)
                    own->weight[plane][piece][k % CHANNELS][k / CHANNELS][f % LANES] =
                        (piece < THREES ? of_three : of_two)[plane];
            }
    }
}

static void spread_rows(rows_scratch *work, int64_t top) {
    UNROLL for (int piece = 0; piece < PIECES; piece++)
        ROLLED for (int64_t v = 0; v < CEIL_DIV(LINE, LANES); v++) {
            const real *column = work->padded + (top + first_row(piece)) * LINE + v * LANES;
            vec a = load(column), b = load(column + LINE), c = load(column + 2 * LINE);
            work->lines[0][piece][v] = piece < THREES ? a - c : a - b;
            work->lines[1][piece][v] = piece < THREES ? b + c : b;
            work->lines[3][piece][v] = b - (piece < THREES ? load(column + 3 * LINE) : c);
            if (piece < THREES) work->lines[ONLY_THREES][piece][v] = c - b;
        }
}

INLINE void add_filter_row(vec sum[RUN], const vec *weights, const real *line) {
    vec weight[SIZE];
    UNROLL for (int tap = 0; tap < SIZE; tap++) weight[tap] = weights[tap];
    UNROLL for (int x = 0; x < RUN + SIZE - 1; x++) {
        vec pixel = splat(line[x * CHANNELS]);
        UNROLL for (int tap = 0; tap < SIZE; tap++)
            if (x >= tap && x - tap < RUN) sum[x - tap] += pixel * weight[tap];
    }
}

static void multiply_planes(rows_scratch *work, const filter_vector *filters) {
    ROLLED for (int plane = 0; plane < PLANES; plane++)
        ROLLED for (int64_t left = 0; left < RESULT_WIDTH; left += RUN) {
            vec sum[RUN];
            UNROLL for (int x = 0; x < RUN; x++) sum[x] = ZERO;
            int64_t rows = (plane == ONLY_THREES ? THREES : PIECES) * CHANNELS;
            ROLLED for (uint64_t row = 0; row < (uint64_t)rows; row++)
                add_filter_row(sum, filters->weight[plane][row / CHANNELS][row % CHANNELS],
                               (const real *)work->lines[plane][row / CHANNELS] + left * CHANNELS + row % CHANNELS);
            UNROLL for (int x = 0; x < RUN; x++) work->planes[plane][left + x] = sum[x];
        }
}

INLINE vec result_at(const rows_scratch *work, int y, int64_t x) {
    const vec(*m)[RESULT_WIDTH] = work->planes;
    return y == 0 ? m[0][x] + m[1][x] + m[2][x] : m[1][x] - m[2][x] - m[3][x];
}

/* `at` is the first pixel of the output's row `top`. */
INLINE void finish_pair(const rows_scratch *work, vec bias, int64_t v, results to, int64_t at, int64_t top) {
    ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++, at += FILTERS) {
        vec found[2][POOL];
        UNROLL for (int j = 0; j < 2 * POOL; j++) found[j / POOL][j % POOL] = result_at(work, j / POOL, x * POOL + j % POOL);
        maximum best = {found[0][0], {0}};
        UNROLL for (int j = 1; j < POOL * POOL; j++) challenge(&best, found[j / POOL][j % POOL], j);
        activate(to, at, v, best.value + bias, best.choice);
        if (POOL == 1 && top + 1 < OUT_HEIGHT) activate(to, at + OUT_WIDTH * FILTERS, v, found[1][0] + bias, best.choice);
    }
}

PARTED_KERNEL(forward) {
    const filter_vector *filters = job->convolve.weights;
    const real *input = job->convolve.source;
    rows_scratch *work = job->scratch;
    results to = results_of(job);

    int64_t done = 0;
    store(work->padded + (2 * BAND + SIZE - 1) * LINE, ZERO);
    EACH_PART(part, job->images * BANDS) {
        int64_t i = part / BANDS, first = part % BANDS * BAND, pairs = MIN(BAND, PAIRS - first);
        pad_image(work->padded, 2 * first, 2 * BAND + SIZE - 1, PADDED_WIDTH, input + i * INPUTS);
        for (int64_t pair = 0; pair < pairs; pair++) {
            int64_t top = (first + pair) * 2 / POOL;
            spread_rows(work, 2 * pair);
            ROLLED for (int64_t v = 0; v < FILTER_VECTORS; v++) {
                multiply_planes(work, filters + v);
                finish_pair(work, filters[v].bias, v, to, i * OUTPUTS + top * OUT_WIDTH * FILTERS, top);
            }
        }
        done += pairs;
    }
    return 2 * done * (4 * THREES + 3 * TWOS) * SIZE * CHANNELS * OUT_WIDTH * POOL * FILTERS;
}
