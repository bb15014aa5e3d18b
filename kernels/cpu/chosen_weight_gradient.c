/* The weight gradient of a 2x2 or 3x3 layer under 2x2 pooling, for wide_weight_gradient.c, from the places
 * that won. That is as few multiplications as Winograd's larger square takes, with no transforms. With no ReLU
 * every window has a winner for every filter, so they need no lists, and no loop's length varies.
 *
 * A row is a row of windows. The pixels under SUM_GROUP rows are staged one vector of channels at a time,
 * and the sums of TILE_ROWS filters stay in registers while the windows go by.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_chosen.py. */
#include "convolve.h"

#define FILTER_BLOCKS CEIL_DIV(FILTERS, SUM_FILTERS)
#define VALUE_BLOCKS CEIL_DIV(CHANNEL_VECTORS, SUM_VECTORS)
#define SUM_ROWS_AN_IMAGE OUT_HEIGHT
#define LINE REACH(OUT_WIDTH)
#define SHARED_LINES (SIZE - 1) /* of pixels, between one row and the next */
#define MOST_IMAGES (CEIL_DIV(SUM_GROUP - 1, OUT_HEIGHT) + 1) /* in a group */

/* Loads bound the sums. So a last vector of channels that is half empty is staged and read as this. */
typedef real half_vec __attribute__((vector_size(LANES * REAL_BYTES / 2), aligned(REAL_BYTES), may_alias));
INLINE int is_half(int64_t v) { return CHANNELS % LANES && CHANNELS - v * LANES <= LANES / 2; }

/* A vector of filters in one window. */
typedef struct {
    ivec patch; /* in bytes, among staged pixels of half a vector */
    vec response;
} winners;

typedef struct {
    vec staged[(2 * SUM_GROUP + SHARED_LINES * MOST_IMAGES) * LINE];
    winners units[SUM_FILTERS / LANES][SUM_GROUP * OUT_WIDTH];
} sum_scratch;

/* The first of the staged lines under a row, in the group that starts at row `first`. */
INLINE int64_t line_of(int64_t first, int64_t row) { return 2 * (row - first) + SHARED_LINES * (row / OUT_HEIGHT - first / OUT_HEIGHT); }

/* For vector `v` of the filters. It returns the sum of their responses. */
static vec stage_winners(winners *units, const call *job, int64_t v, int64_t first, int64_t end) {
    const choice_t *choice = (const choice_t *)job->gather.pattern + first * OUT_WIDTH * FILTERS;
    const real *responses = (const real *)job->gather.responses + first * OUT_WIDTH * FILTERS;
    vec total = ZERO;
    ROLLED for (int64_t row = first; row < end; row++) {
        lane_int corner = line_of(first, row) * LINE;
        ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++, units++, choice += FILTERS, responses += FILTERS, corner += 2) {
            ivec place = load_choices(choice, v);
            units->patch = (corner + (place & 1) + ((place > 1) & LINE)) * (lane_int)sizeof(half_vec);
            total += units->response = load_part(responses, v, FILTERS);
        }
    }
    return total;
}

static void stage_pixels(sum_scratch *work, const real *inputs, int64_t v, int64_t first, int64_t end) {
    ROLLED for (int64_t row = first; row < end; row++) {
        const int64_t top = row % OUT_HEIGHT * 2 - PAD, shared = row > first && row % OUT_HEIGHT ? SHARED_LINES : 0;
        ROLLED for (int64_t y = shared; y < 2 + SHARED_LINES; y++) {
            const int64_t line = (line_of(first, row) + y) * LINE;
            for (int64_t x = 0; x < LINE; x++) {
                vec value = inside(top + y, x - PAD) ? input_at(inputs + row / OUT_HEIGHT * INPUTS, top + y, x - PAD, v) : ZERO;
                if (is_half(v))
                    ((half_vec *)work->staged)[line + x] = *(half_vec *)&value;
                else
                    work->staged[line + x] = value;
            }
        }
    }
}

#define ADD_WINDOWS(name, type)                                                                          \
    INLINE void name(vec found[TILE_ROWS][TAPS], const void *staged, const winners *units, int64_t lane, \
                     int64_t windows) {                                                                  \
        type sum[TILE_ROWS][TAPS] = {0};                                                                 \
        const lane_int *patches = (const lane_int *)&units->patch + lane;                                \
        const real *responses = (const real *)&units->response + lane;                                   \
        ROLLED for (int64_t at = 0; at < windows * 2 * LANES; at += 2 * LANES)                           \
            UNROLL for (int r = 0; r < TILE_ROWS; r++) {                                                 \
                const int64_t bytes = patches[at + r] * (sizeof(type) / sizeof(half_vec));               \
                const type *patch = OPAQUE((const type *)((const char *)staged + bytes));                \
                UNROLL for (int tap = 0; tap < TAPS; tap++)                                              \
                    sum[r][tap] += responses[at + r] * patch[tap / SIZE * LINE + tap % SIZE];            \
            }                                                                                            \
        UNROLL for (int r = 0; r < TILE_ROWS; r++)                                                       \
            UNROLL for (int tap = 0; tap < TAPS; tap++) *(type *)&found[r][tap] = sum[r][tap];           \
    }

ADD_WINDOWS(add_whole_vectors, vec)
ADD_WINDOWS(add_half_vectors, half_vec)

/* Meanwhile it fetches the same channels of the next group's pixels, from `ahead`. */
static void add_filters(const sum_scratch *work, real *sum, int64_t start, int64_t stop, int64_t v, int64_t windows,
                        uintptr_t ahead) {
    enum { FETCHED = CEIL_DIV(2 * (SUM_GROUP + MOST_IMAGES) * WIDTH * TILE_ROWS, SUM_FILTERS) };
    ROLLED for (int64_t filter = start; filter < stop; filter += TILE_ROWS) {
        const winners *units = work->units[(filter - start) / LANES];
        real *own = sum + filter * DEPTH;
        vec found[TILE_ROWS][TAPS];
        EACH(pixel, FETCHED) fetch(ahead, 1), ahead += CHANNELS * REAL_BYTES;
        if (is_half(v)) {
            memset(found, 0, sizeof found);
            add_half_vectors(found, work->staged, units, filter % LANES, windows);
        } else {
            add_whole_vectors(found, work->staged, units, filter % LANES, windows);
        }
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            if (FILTERS % TILE_ROWS == 0 || filter + r < stop)
                UNROLL for (int tap = 0; tap < TAPS; tap++) add_part(own + r * DEPTH + tap * CHANNELS, v, CHANNELS, found[r][tap]);
    }
}

static int64_t add_to_block(sum_scratch *work, real *sum, int64_t block, const call *job, int64_t first,
                            int64_t end) {
    int64_t start = block / VALUE_BLOCKS * SUM_FILTERS, stop = MIN(start + SUM_FILTERS, FILTERS);
    int64_t vector = block % VALUE_BLOCKS * SUM_VECTORS, vectors = MIN(SUM_VECTORS, CHANNEL_VECTORS - vector);
    int64_t channels = MIN(vectors * LANES, CHANNELS - vector * LANES);
    int64_t operations = 2 * (end - first) * OUT_WIDTH * (stop - start) * TAPS * channels;
    EACH_GROUP(first, count, end) {
        for (int64_t filter = start; filter < stop; filter += LANES) {
            vec total = stage_winners(work->units[(filter - start) / LANES], job, filter / LANES, first, first + count);
            if (!vector && SUMS_BIASES(job)) add_part(sum + FILTERS * DEPTH, filter / LANES, FILTERS, total);
        }
        const int64_t next = first + count, later = next / OUT_HEIGHT * INPUTS + next % OUT_HEIGHT * 2 * WIDTH * CHANNELS;
        ROLLED for (int64_t v = vector; v < vector + vectors; v++) {
            stage_pixels(work, job->gather.inputs, v, first, first + count);
            add_filters(work, sum, start, stop, v, count * OUT_WIDTH,
                        (uintptr_t)job->gather.inputs + (later + v * LANES) * REAL_BYTES);
        }
    }
    return operations;
}
