/* The weight gradient of a layer with few channels, for wide_weight_gradient.c. Its patches are short,
 * so they are not copied: filters lie along the lanes, and pixels are read from the padded image.
 *
 * A row is one line of the filter's positions, and a block is one panel of filters.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "convolve.h"

#define FILTER_BLOCKS CEIL_DIV(FILTERS, PANEL)
#define VALUE_BLOCKS 1
#define SUM_ROWS_AN_IMAGE (OUT_HEIGHT * POOL)
#define LINE (OUT_WIDTH * POOL)
#define RUN_LENGTH CEIL_DIV(LINE, CEIL_DIV(LINE, CACHED_DEPTH))
#define ROW_VALUES (SIZE * CHANNELS)

/* The last tile of a filter's row may overhang, in both the pixels and the sums. */
typedef struct {
    vec responses[RUN_LENGTH][TILE_VECTORS];
    vec sums[SIZE][ROW_VALUES + TILE_ROWS][TILE_VECTORS];
    vec biases[TILE_VECTORS];
    real padded[SIZE * REACH(OUT_WIDTH) * CHANNELS + TILE_ROWS];
} sum_scratch;

static void add_line(sum_scratch *work, const call *job, int64_t block, int64_t image, int64_t y) {
    const real *responses = (const real *)job->gather.responses + image * OUTPUTS;
    const choice_t *choice = (const choice_t *)job->gather.pattern + image * OUTPUTS;
    pad_image(work->padded, y * STRIDE, SIZE, REACH(OUT_WIDTH), (const real *)job->gather.inputs + image * INPUTS);
    ROLLED for (int64_t start = 0; start < LINE; start += RUN_LENGTH) {
        int64_t count = MIN(RUN_LENGTH, LINE - start);
        for (int64_t x = 0; x < count; x++)
            for (int64_t v = 0, own = block * TILE_VECTORS; v < TILE_VECTORS; v++, own++) {
                work->responses[x][v] = own < FILTER_VECTORS ? response_at(responses, choice, y, start + x, own) : ZERO;
                work->biases[v] += work->responses[x][v];
            }
        ROLLED for (int64_t ky = 0; ky < SIZE; ky++) {
            const real *pixels = work->padded + (ky * REACH(OUT_WIDTH) + start * STRIDE) * CHANNELS;
            multiply_panel(work->sums[ky][0], TILE_VECTORS, (matrix){pixels, 1, STRIDE * CHANNELS},
                           work->responses[0], TILE_VECTORS, ROW_VALUES, count, 1, 0);
        }
    }
}

static int64_t add_to_block(sum_scratch *work, real *sum, int64_t block, const call *job, int64_t first,
                            int64_t end) {
    memset(work, 0, sizeof *work);
    for (int64_t row = first; row < end; row++)
        add_line(work, job, block, row / SUM_ROWS_AN_IMAGE, row % SUM_ROWS_AN_IMAGE);
    int64_t filters = MIN(PANEL, FILTERS - block * PANEL);
    for (int64_t f = 0, filter = block * PANEL; f < filters; f++, filter++) {
        ROLLED for (int64_t k = 0; k < DEPTH; k++)
            sum[filter * DEPTH + k] += ((const real *)work->sums[k / ROW_VALUES][k % ROW_VALUES])[f];
        if (SUMS_BIASES(job)) sum[FILTERS * DEPTH + filter] += ((const real *)work->biases)[f];
    }
    return 2 * (end - first) * LINE * filters * DEPTH;
}
