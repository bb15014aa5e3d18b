/* output, choice = relu(pool(W * input + b) + addend), for small filters on few channels.
 *
 * A register tile is TILE_ROWS neighbouring pixels of one row by one panel of filters, read from the
 * padded image itself. The POOL rows under one row of windows are pooled while they are in cache.
 * A part is a band of BAND rows of windows.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "layer.h"
#include "multiply.h"

#define PANELS CEIL_DIV(FILTERS, PANEL)
#define BANDS CEIL_DIV(OUT_HEIGHT, BAND)
#define ROW_TILES CEIL_DIV(OUT_WIDTH * POOL, TILE_ROWS)
#define PADDED_WIDTH ((ROW_TILES * TILE_ROWS - 1) * STRIDE + SIZE)

typedef struct {
    vec weight[DEPTH][TILE_VECTORS];
    vec bias[TILE_VECTORS];
} direct_panel;

typedef struct {
    vec rows[POOL][ROW_TILES * TILE_ROWS][TILE_VECTORS];
    real padded[REACH(BAND)][PADDED_WIDTH * CHANNELS];
} direct_scratch;

SCRATCH(forward, direct_scratch);
const int64_t forward_weight_bytes = PANELS * sizeof(direct_panel);

void pack_forward_weights(const real *parameters, direct_panel *panels) {
    memset(panels, 0, forward_weight_bytes);
    for (int64_t f = 0; f < FILTERS; f++) {
        direct_panel *panel = panels + f / PANEL;
        for (int64_t k = 0; k < DEPTH; k++)
            ((real *)panel->weight[k])[f % PANEL] = parameters[f * DEPTH + k];
        ((real *)panel->bias)[f % PANEL] = parameters[FILTERS * DEPTH + f];
    }
}

static void convolve_rows(direct_scratch *work, const direct_panel *panel, int64_t top) {
    ROLLED for (int64_t dy = 0; dy < POOL; dy++)
        ROLLED for (int64_t x = 0; x < ROW_TILES * TILE_ROWS; x += TILE_ROWS) {
            tile sum;
            EACH_IN_TILE(r, v) sum[r][v] = ZERO;
            ROLLED for (int64_t ky = 0; ky < SIZE; ky++) {
                const real *row = work->padded[(top + dy) * STRIDE + ky] + x * STRIDE * CHANNELS;
                multiply_tile(sum, TILE_ROWS, (matrix){row, STRIDE * CHANNELS, 1},
                              panel->weight[ky * SIZE * CHANNELS], TILE_VECTORS, SIZE * CHANNELS);
            }
            EACH_IN_TILE(r, v) work->rows[dy][x + r][v] = sum[r][v];
        }
}

INLINE void pool_row(const direct_scratch *work, const direct_panel *panels, int64_t p, results to,
                     int64_t at) {
    ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++, at += FILTERS)
        UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
            if (FILTER_VECTORS % TILE_VECTORS && p * TILE_VECTORS + v >= FILTER_VECTORS) break;
            maximum best = {work->rows[0][x * POOL][v], {0}};
            for (int j = 1; j < POOL * POOL; j++)
                challenge(&best, work->rows[j / POOL][x * POOL + j % POOL][v], j);
            activate(to, at, p * TILE_VECTORS + v, best.value + panels[p].bias[v], best.choice);
        }
}

APPLIES_ACTIVATION;
PARTED_KERNEL(forward) {
    const direct_panel *panels = job->convolve.weights;
    const real *input = job->convolve.source;
    direct_scratch *work = job->scratch;
    results to = results_of(job);

    int64_t rows = 0;
    EACH_PART(part, job->images * BANDS) {
        int64_t i = part / BANDS, top = part % BANDS * BAND, height = MIN(BAND, OUT_HEIGHT - top);
        pad_image((real *)work->padded, top * POOL * STRIDE, REACH(BAND), PADDED_WIDTH,
                  input + i * INPUTS);
        for (int64_t p = 0; p < PANELS; p++)
            for (int64_t y = 0; y < height; y++) {
                const int64_t at = i * OUTPUTS + (top + y) * OUT_WIDTH * FILTERS;
                convolve_rows(work, panels + p, y * POOL);
                pool_row(work, panels, p, to, at);
                if (p == PANELS - 1) activate_span(job, to.output, job->convolve.slopes, at, at + OUT_WIDTH * FILTERS);
            }
        rows += height;
    }
    return 2 * rows * OUT_WIDTH * FILTERS * POOL * POOL * DEPTH;
}
