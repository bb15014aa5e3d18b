/* Derivatives of a first convolution, whose channels are too few to fill a vector. Filters lie
 * along the lanes, and each lane picks the pixel that its own pooling choice points at.
 *
 * The POOL input rows that a tap can meet in one window are interleaved, so that one load holds
 * all its candidates and one permutation picks among them: two instructions a tap, where
 * convolving the whole window takes POOL * POOL. Where a permutation of four is the faster one,
 * the window's columns are interleaved as well. A response row is (windows, padded filters). */
#pragma once
#include "layer.h"

#define PADDED_VECTORS ROUND_UP(FILTER_VECTORS, LANE_VECTORS)
#define PADDED_FILTERS (PADDED_VECTORS * LANES)
#define RESPONSES (WINDOWS * PADDED_FILTERS)
#define ROW_WINDOWS ROUND_UP(OUT_WIDTH, LANE_WINDOWS)
#define ROW_LENGTH (REACH(ROW_WINDOWS) * CHANNELS)
#define ROW_TAPS (SIZE * CHANNELS)
#if defined(HAS_PERMUTE_FOUR) && POOL == 2
#define COLUMNS POOL
#else
#define COLUMNS 1
#endif
#define TAP_STEP (POOL * COLUMNS)
#define COLUMN_STEP (COLUMNS > 1 ? POOL : STRIDE * CHANNELS * POOL)
#define WINDOW_STEP (POOL * STRIDE * CHANNELS * TAP_STEP)
#define TAP_ROWS ((OUT_HEIGHT - 1) * POOL * STRIDE + SIZE)

typedef struct {
    int8_t lane[WINDOWS][PADDED_FILTERS]; /* the candidate to pick, or DEAD */
} pattern;

typedef struct {
    vec weight[DEPTH][PADDED_VECTORS];
    vec bias[PADDED_VECTORS];
} lane_weights;

#define PACKED_LENGTH ((DEPTH + 1) * PADDED_FILTERS)

typedef struct {
    ivec picks[ROW_WINDOWS][PADDED_VECTORS];
    real interleaved[TAP_ROWS * ROW_LENGTH * TAP_STEP + LANES];
    real padded[REACH(OUT_HEIGHT)][ROW_LENGTH];
} lane_scratch;

INLINE int64_t live_units(const pattern *units) { return RESPONSES; }

static void interleave_image(lane_scratch *work, const real *image) {
    pad_image((real *)work->padded, 0, REACH(OUT_HEIGHT), REACH(ROW_WINDOWS), image);
    ROLLED for (int64_t y = 0; y < TAP_ROWS; y++)
        for (int64_t x = 0; x < ROW_LENGTH - (COLUMNS - 1) * STRIDE * CHANNELS; x++)
            UNROLL for (int j = 0; j < TAP_STEP; j++)
                work->interleaved[(y * ROW_LENGTH + x) * TAP_STEP + j] =
                    work->padded[y + j % POOL * STRIDE][x + j / POOL * STRIDE * CHANNELS];
    store(work->interleaved + TAP_ROWS * ROW_LENGTH * TAP_STEP, ZERO);
}

/* The picks of one row of windows, as wide as a permutation needs them. */
static void widen_picks(lane_int *restrict picks, const pattern *restrict units, int64_t y) {
    const int8_t *lane = (const int8_t *)units->lane + y * OUT_WIDTH * PADDED_FILTERS;
    for (int64_t k = 0; k < OUT_WIDTH * PADDED_FILTERS; k++) picks[k] = lane[k];
    for (int64_t k = OUT_WIDTH * PADDED_FILTERS; k < ROW_WINDOWS * PADDED_FILTERS; k++)
        picks[k] = 0;
}

/* Where the candidates of filter row `ky` start, for the first window in row `y`. */
INLINE const real *tap_row(const lane_scratch *work, int64_t y, int64_t ky) {
    return work->interleaved + (y * POOL * STRIDE + ky) * ROW_LENGTH * TAP_STEP;
}

INLINE vec pick(const real *candidates, ivec lanes) {
#if COLUMNS > 1
    return permute_four(candidates, lanes);
#else
    return POOL == 1 ? splat(*candidates) : permute(load(candidates), lanes);
#endif
}
