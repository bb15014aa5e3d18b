/* output, choice = pool(relu(W * input + b)), for any filter size, stride and pooling.
 *
 * A register tile is TILE_ROWS neighbouring pixels of one row by one panel of filters. The POOL
 * rows under one row of windows are pooled while they are in cache. */
#include "forward.h"

#define ROW_TILES CEIL_DIV(OUT_WIDTH * POOL, TILE_ROWS)
#define PADDED_WIDTH ((ROW_TILES * TILE_ROWS - 1) * STRIDE + SIZE)

typedef struct {
    vec weight[DEPTH][TILE_VECTORS];
    vec bias[TILE_VECTORS];
} direct_panel;

typedef struct {
    vec rows[POOL][ROW_TILES * TILE_ROWS][TILE_VECTORS];
    real padded[REACH(OUT_HEIGHT)][PADDED_WIDTH * CHANNELS];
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
            ROLLED for (int64_t ky = 0; ky < SIZE; ky++)
                multiply_tile(sum, work->padded[(top + dy) * STRIDE + ky] + x * STRIDE * CHANNELS,
                              STRIDE * CHANNELS, panel->weight[ky * SIZE * CHANNELS],
                              SIZE * CHANNELS);
            EACH_IN_TILE(r, v) work->rows[dy][x + r][v] = sum[r][v];
        }
}

KERNEL(forward) {
    const direct_panel *panels = job->operand[0];
    const real *input = job->operand[1];
    real *output = job->operand[2];
    choice_t *choice = job->operand[3];
    direct_scratch *work = job->scratch;

    for (int64_t i = 0; i < job->images; i++) {
        pad_image((real *)work->padded, REACH(OUT_HEIGHT), PADDED_WIDTH, input + i * INPUTS);
        for (int64_t p = 0; p < PANELS; p++)
            for (int64_t y = 0; y < OUT_HEIGHT; y++) {
                convolve_rows(work, panels + p, y * POOL);
                ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++)
                    UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
                        maximum best = {work->rows[0][x * POOL][v], {0}};
                        for (int j = 1; j < POOL * POOL; j++)
                            challenge(&best, work->rows[j / POOL][x * POOL + j % POOL][v], j);
                        int64_t at = i * OUTPUTS + (y * OUT_WIDTH + x) * FILTERS;
                        activate(output + at, choice + at, p * TILE_VECTORS + v, best,
                                 panels[p].bias[v]);
                    }
            }
    }
    return 2 * job->images * OUTPUTS * POOL * POOL * DEPTH;
}
