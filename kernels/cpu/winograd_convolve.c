/* See convolve.h and winograd.h. POOL is 1 or 2, so a square holds whole windows.
 *
 * Squares are taken GROUP at a time, across images: transformed, multiplied plane by plane with a
 * block of BLOCK_PANELS panels, and transformed back. The source's depth is taken in stretches.
 *
 * The planes of a wide layer's weights would have to come from memory. With SPREADS_LATE its taps
 * come instead, which are a quarter as many, and each stretch of them is transformed as it is due.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "winograd.h"

#define BLOCK_VECTORS (BLOCK_PANELS * TILE_VECTORS)
#define WEIGHT_BLOCKS (PANELS / BLOCK_PANELS)
#define STRETCH_DEPTH (STRETCH_VECTORS * LANES)
#define STRETCHES CEIL_DIV(SOURCE_VECTORS, STRETCH_VECTORS)
#define SPARE (128 / sizeof(vec)) /* keeps planes out of each other's cache sets */

typedef vec stretch_planes[PLANES][BLOCK_VECTORS * STRETCH_DEPTH + SPARE]; /* by panel, then channel */
typedef vec stretch_taps[BLOCK_VECTORS * STRETCH_DEPTH][TAPS];

typedef struct {
#if SPREADS_LATE
    stretch_taps weights[STRETCHES];
#else
    stretch_planes weights[STRETCHES];
#endif
    vec bias[BLOCK_VECTORS];
} winograd_block;

typedef struct {
    vec source[STRETCHES][PLANES][GROUP * STRETCH_VECTORS + SPARE];
    vec product[PLANES][GROUP * BLOCK_VECTORS + SPARE];
    stretch_planes weights[SPREADS_LATE];
    uint16_t blank[GROUP]; /* see blank_results */
} winograd_scratch;

EXPANDED(SCRATCH, CONVOLVE, winograd_scratch);
const int64_t NAMED(, _weight_bytes) = WEIGHT_BLOCKS * sizeof(winograd_block);
const int64_t NAMED(, _weight_parts) = WEIGHT_BLOCKS;

INLINE int64_t depth_of(int64_t stretch) {
    return SOURCE_DEPTH % STRETCH_DEPTH ? MIN(STRETCH_DEPTH, SOURCE_DEPTH - stretch * STRETCH_DEPTH) : STRETCH_DEPTH;
}

INLINE void spread_filter(stretch_planes planes, int64_t at, const vec *taps) {
    TRANSFORM(spread_taps, SIZE, SPAN, taps[SIZE * y + x], planes[y * SPAN + x][at] = value);
}

/* LANES source channels from `first`, for vector `v` of a block. The transpose turns the filter half round. */
static void pack_channels(winograd_block *block, const real *parameters, int64_t first, int64_t v, int64_t target) {
    vec rows[TAPS][LANES];
    for (int tap = 0; tap < TAPS; tap++)
        load_weights(rows[DIRECTION == TRANSPOSE ? TAPS - 1 - tap : tap], parameters, tap, first, SOURCE_DEPTH, target);
    ROLLED for (int64_t k = 0; k < LANES; k++) {
        vec taps[TAPS];
        UNROLL for (int tap = 0; tap < TAPS; tap++) taps[tap] = rows[tap][k];
        int64_t at = (v / TILE_VECTORS * STRETCH_DEPTH + first % STRETCH_DEPTH + k) * TILE_VECTORS + v % TILE_VECTORS;
#if SPREADS_LATE
        memcpy(block->weights[first / STRETCH_DEPTH][at], taps, sizeof taps);
#else
        spread_filter(block->weights[first / STRETCH_DEPTH], at, taps);
#endif
    }
}

void NAMED(pack_, _weights)(const real *parameters, winograd_block *blocks, int64_t first, int64_t end) {
    for (int64_t b = first; b < end; b++) {
        for (int64_t v = 0; v < BLOCK_VECTORS; v++) blocks[b].bias[v] = bias_vector(parameters, b * BLOCK_VECTORS + v);
        for (int64_t channel = 0; channel < SOURCE_DEPTH; channel += LANES)
            ROLLED for (int64_t v = 0; v < BLOCK_VECTORS; v++)
                pack_channels(blocks + b, parameters, channel, v, b * BLOCK_VECTORS + v);
    }
}

/* As spread_input does, for the responses that reach a square of the input. */
INLINE void spread_responses(vec *planes, int64_t stride, const call *job, square at, int64_t first, int64_t end) {
    enum { ODD = PAD % POOL }; /* how far into its window the corner lies */
    int64_t top = at.top + PAD - 2, left = at.left + PAD - 2;
    int64_t corner = ((top - ODD) / POOL * OUT_WIDTH + (left - ODD) / POOL) * FILTERS;
    const real *responses = (const real *)job->convolve.source + at.image * OUTPUTS + corner;
    const choice_t *choice = (const choice_t *)job->convolve.pattern + at.image / job->option * OUTPUTS + corner;
#define RESPONSE response_at(ANCHORED(responses, v), ANCHORED(choice, v), y + ODD, x + ODD, v)
    if (is_position(top, left) && is_position(top + SPAN - 1, left + SPAN - 1)) {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN, RESPONSE, planes[(y * SPAN + x) * stride] = value);
    } else {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN, is_position(top + y, left + x) ? RESPONSE : ZERO,
                      planes[(y * SPAN + x) * stride] = value);
    }
}

/* A bit for each result whose patch is all zeros. The larger square would leave a rounding error
 * there, which could bring a dead unit to life. CLEARS_BLANKS asks for it, with a SQUARE of 4. */
static uint16_t blank_results(const real *input, square at) {
    const real *image = input + at.image * INPUTS;
    uint64_t filled = 0; /* a byte for each row of pixels */
    ROLLED for (int64_t y = MAX(at.top - PAD, 0); y < MIN(at.top - PAD + SPAN, HEIGHT); y++)
        ROLLED for (int64_t x = MAX(at.left - PAD, 0); x < MIN(at.left - PAD + SPAN, WIDTH); x++) {
            int64_t v = 0;
            while (v < CHANNEL_VECTORS && is_zero(input_at(image, y, x, v))) v++;
            filled |= (uint64_t)(v < CHANNEL_VECTORS) << (8 * (y - at.top + PAD) + x - at.left + PAD);
        }
    filled |= filled >> 1 | filled >> 2;
    filled |= filled >> 8 | filled >> 16;
    uint16_t blank = 0;
    UNROLL for (int y = 0; y < SQUARE; y++) blank |= (~filled >> 8 * y & ((1 << SQUARE) - 1)) << SQUARE * y;
    return blank;
}

static void spread_group(winograd_scratch *work, const call *job, int64_t first, int64_t count) {
    enum { STRIDE_OF_PLANES = GROUP * STRETCH_VECTORS + SPARE };
    for (int64_t slot = 0; slot < count; slot++) {
        square at = square_at(first + slot);
        ROLLED for (int64_t stretch = 0; stretch < STRETCHES; stretch++) {
            vec *planes = work->source[stretch][0] + slot * STRETCH_VECTORS;
            int64_t start = stretch * STRETCH_VECTORS, end = MIN(start + STRETCH_VECTORS, SOURCE_VECTORS);
            if (DIRECTION == TRANSPOSE)
                spread_responses(planes, STRIDE_OF_PLANES, job, at, start, end);
            else
                spread_input(planes, STRIDE_OF_PLANES, job->convolve.source, at, start, end);
        }
        if (CLEARS_BLANKS) work->blank[slot] = blank_results(job->convolve.source, at);
    }
}

INLINE void fetch_source(const call *job, square strip) {
    if (DIRECTION != TRANSPOSE) return fetch_input(job->convolve.source, strip, 0, CHANNELS);
    fetch_output(job->convolve.source, REAL_BYTES, strip, PAD, 0, FILTERS);
    strip.image /= job->option;
    fetch_output(job->convolve.pattern, sizeof(choice_t), strip, PAD, 0, FILTERS);
}

/* Meanwhile it fetches the source of the group that starts at `later`, unless that is 0. */
__attribute__((noinline)) static void multiply_block(winograd_scratch *work, const call *job, int64_t b,
                                                     int64_t count, int64_t later) {
    const winograd_block *block = (const winograd_block *)job->convolve.weights + b;
    pace ahead = {STRETCHES * PLANES, FETCHES && later ? count * SQUARE : 0};
    ROLLED for (int64_t stretch = 0; stretch < STRETCHES; stretch++) {
#if SPREADS_LATE
        const stretch_planes *weights = work->weights;
        ROLLED for (int64_t at = 0; at < depth_of(stretch) * TILE_VECTORS; at++) /* a block is one panel */
            spread_filter(work->weights[0], at, block->weights[stretch][at]);
#else
        const stretch_planes *weights = block->weights + stretch;
#endif
        ROLLED for (int plane = 0; plane < PLANES; plane++) {
            enum { SHARE = ROUND_UP(sizeof(stretch_taps) / PLANES, CACHE_LINE) };
            if (SPREADS_LATE) fetch((uintptr_t)(block->weights + stretch + 1) + plane * SHARE, SHARE);
            EACH_DUE(strip, ahead) fetch_source(job, strip_at(later, strip));
            ROLLED for (int64_t v = 0; v < BLOCK_VECTORS; v += TILE_VECTORS)
                multiply_panel(work->product[plane] + v, BLOCK_VECTORS,
                               (matrix){(const real *)work->source[stretch][plane], STRETCH_DEPTH, 1},
                               (*weights)[plane] + v * STRETCH_DEPTH, TILE_VECTORS, count, depth_of(stretch),
                               stretch > 0, STREAMS);
        }
    }
}

INLINE void finish_square(results to, square at, int64_t v, vec found[SQUARE][SQUARE], vec bias, int add) {
#if DIRECTION == TRANSPOSE
    real *corner = to.output + at.image * INPUTS + (at.top * WIDTH + at.left) * CHANNELS;
    UNROLL for (int y = 0; y < SQUARE; y++)
        UNROLL for (int x = 0; x < SQUARE; x++)
            if ((HEIGHT % SQUARE == 0 || at.top + y < HEIGHT) && (WIDTH % SQUARE == 0 || at.left + x < WIDTH))
                store_part(ANCHORED(corner, v) + (y * WIDTH + x) * CHANNELS, v, CHANNELS, found[y][x]);
#else
    enum { SIDE = SQUARE / POOL };
    int64_t top = (uint64_t)at.top / POOL, left = (uint64_t)at.left / POOL;
    int64_t corner = ANCHORED(at.image * OUTPUTS + (top * OUT_WIDTH + left) * FILTERS, v);
    UNROLL for (int y = 0; y < SIDE; y++)
        UNROLL for (int x = 0; x < SIDE; x++) {
            if ((OUT_HEIGHT % SIDE && top + y >= OUT_HEIGHT) || (OUT_WIDTH % SIDE && left + x >= OUT_WIDTH)) continue;
            int64_t pixel = corner + (y * OUT_WIDTH + x) * FILTERS;
            maximum best;
            UNROLL for (int j = 0; j < POOL * POOL; j++)
                offer(&best, to, pixel, v, found[y * POOL + j / POOL][x * POOL + j % POOL], j);
            finish_window(to, pixel, v, best, bias, add);
        }
#endif
}

static void finish_group(const winograd_scratch *work, const call *job, int64_t block, int64_t first,
                         int64_t count) {
    const vec *bias = ((const winograd_block *)job->convolve.weights)[block].bias;
    int64_t vectors = MIN(BLOCK_VECTORS, TARGET_VECTORS - block * BLOCK_VECTORS), add = job->option;
    results to = results_of(job);
    for (int64_t slot = 0; slot < count; slot++) {
        square at = square_at(first + slot);
        ROLLED for (int64_t v = 0; v < vectors; v++) {
            vec squared[SQUARE][SQUARE];
            TRANSFORM(gather_results, SPAN, SQUARE, work->product[y * SPAN + x][slot * BLOCK_VECTORS + v],
                      squared[y][x] = value);
            if (CLEARS_BLANKS && work->blank[slot])
                UNROLL for (int k = 0; k < SQUARE * SQUARE; k++)
                    if (work->blank[slot] >> k & 1) squared[k / SQUARE][k % SQUARE] = ZERO;
            finish_square(to, at, block * BLOCK_VECTORS + v, squared, bias[v], add);
        }
    }
}

EXPANDED(PARTED_KERNEL, CONVOLVE) {
    int64_t squares = job->images * (DIRECTION == TRANSPOSE ? job->option : 1) * SQUARES, done = 0, spread = -1;
    division by = divide(job, squares, GROUP, WEIGHT_BLOCKS);
    EACH_PART(part, by.groups * by.slices) {
        int64_t first = part / by.slices * by.group, count = MIN(by.group, squares - first);
        int64_t slice = part % by.slices, end = (slice + 1) * WEIGHT_BLOCKS / by.slices;
        int64_t later = (part + job->threads) / by.slices * by.group; /* if the threads keep pace */
        if (first != spread) spread_group(job->scratch, job, first, count);
        spread = first;
        for (int64_t block = slice * WEIGHT_BLOCKS / by.slices; block < end; block++, done += count) {
            multiply_block(job->scratch, job, block, count, block == end - 1 && later > first ? later : 0);
            finish_group(job->scratch, job, block, first, count);
        }
    }
    return 2 * done * PLANES * CHANNELS * FILTERS / WEIGHT_BLOCKS;
}
