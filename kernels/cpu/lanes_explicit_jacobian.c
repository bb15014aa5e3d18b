/* See explicit_jacobian.h and lanes.h. A tile's vectors are taps, over one row of windows.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "lanes.h"

#include "explicit_jacobian.h"

typedef struct {
    lane_scratch image;
    /* Copied side by side, as response rows often lie a power of two apart and evict each other. */
    vec responses[OUT_WIDTH][JACOBIAN_ROWS];
} explicit_scratch;

SCRATCH(explicit_jacobian, explicit_scratch);

INLINE void add_taps(const explicit_scratch *work, lane_weights *gradients, int64_t y,
                     int64_t first, int64_t vector, int64_t rows) {
    int64_t tap[JACOBIAN_VECTORS];
    const real *candidates[JACOBIAN_VECTORS];
    UNROLL for (int t = 0; t < JACOBIAN_VECTORS; t++) {
        tap[t] = MIN(first + t, DEPTH - 1);
        candidates[t] = tap_row(&work->image, y, tap[t] / ROW_TAPS) + tap[t] % ROW_TAPS * TAP_STEP;
    }
    vec sum[JACOBIAN_ROWS][JACOBIAN_VECTORS];
    EACH_CLASS_AND_VECTOR(r, t) sum[r][t] = r < rows ? gradients[r].weight[tap[t]][vector] : ZERO;
    ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++)
        EACH_CLASS_AND_VECTOR(r, t)
            sum[r][t] += work->responses[x][r] *
                         pick(candidates[t] + x * WINDOW_STEP, work->image.picks[x][vector]);
    EACH_CLASS_AND_VECTOR(r, t) if (r < rows) gradients[r].weight[tap[t]][vector] = sum[r][t];
}

INLINE void add_window_row(explicit_scratch *work, lane_weights *gradients, int64_t y,
                           int64_t vector, const vec *responses, int64_t rows) {
    ROLLED for (int64_t r = 0; r < JACOBIAN_ROWS; r++) {
        const vec *own = responses + MIN(r, rows - 1) * WINDOWS * PADDED_VECTORS + vector;
        vec sum = ZERO;
        for (int64_t x = 0; x < OUT_WIDTH; x++)
            sum += work->responses[x][r] = own[x * PADDED_VECTORS];
        if (r < rows) gradients[r].bias[vector] += sum;
    }
    ROLLED for (int64_t first = 0; first < DEPTH; first += JACOBIAN_VECTORS)
        add_taps(work, gradients, y, first, vector, rows);
}

static int64_t add_image_jacobian(void *scratch, void *jacobian, const real *image,
                                  const pattern *units, const real *responses) {
    explicit_scratch *work = scratch;
    interleave_image(&work->image, image);
    for (int64_t y = 0; y < OUT_HEIGHT; y++, responses += OUT_WIDTH * PADDED_FILTERS) {
        widen_picks((lane_int *)work->image.picks, units, y);
        ROLLED for (int64_t row = 0; row < CLASSES; row += JACOBIAN_ROWS)
            ROLLED for (int64_t vector = 0; vector < PADDED_VECTORS; vector++)
                add_window_row(work, (lane_weights *)jacobian + row, y, vector,
                               (const vec *)(responses + row * RESPONSES), classes_from(row));
    }
    return 2 * CLASSES * OUTPUTS * DEPTH;
}
