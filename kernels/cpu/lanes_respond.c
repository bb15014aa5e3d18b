/* responses[window, f] = V[f] . patch at f's choice + bias[f]. See lanes.h.
 * A register tile is LANE_WINDOWS windows by LANE_VECTORS vectors of filters.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "lanes.h"

SCRATCH(respond, lane_scratch);

#define EACH_WINDOW_AND_VECTOR(w, v) \
    UNROLL for (int w = 0; w < LANE_WINDOWS; w++) UNROLL for (int v = 0; v < LANE_VECTORS; v++)

INLINE void respond_tile(const lane_scratch *work, const lane_weights *filters, int64_t y,
                         int64_t x, int64_t first, vec *responses) {
    vec sum[LANE_WINDOWS][LANE_VECTORS];
    ivec picks[LANE_WINDOWS][LANE_VECTORS];
    EACH_WINDOW_AND_VECTOR(w, v) {
        sum[w][v] = filters->bias[first + v];
        picks[w][v] = work->picks[x + w][first + v];
    }
    ROLLED for (int64_t ky = 0; ky < SIZE; ky++) {
        const real *row = tap_row(work, y, ky) + x * WINDOW_STEP;
        ROLLED for (int64_t t = 0; t < ROW_TAPS; t++)
            EACH_WINDOW_AND_VECTOR(w, v)
                sum[w][v] += filters->weight[ky * ROW_TAPS + t][first + v] *
                             pick(row + w * WINDOW_STEP + t * TAP_STEP, picks[w][v]);
    }
    EACH_WINDOW_AND_VECTOR(w, v)
        if (x + w < OUT_WIDTH)
            responses[(y * OUT_WIDTH + x + w) * PADDED_VECTORS + first + v] = sum[w][v];
}

KERNEL(respond) {
    const lane_weights *filters = job->convolve.weights;
    const real *input = job->convolve.source;
    const pattern *units = job->convolve.pattern;
    real *responses = job->convolve.result;
    lane_scratch *work = job->scratch;

    for (int64_t i = 0; i < job->images; i++) {
        interleave_image(work, input + i * INPUTS);
        for (int64_t y = 0; y < OUT_HEIGHT; y++) {
            widen_picks((lane_int *)work->picks, units + i, y);
            ROLLED for (int64_t first = 0; first < PADDED_VECTORS; first += LANE_VECTORS)
                ROLLED for (int64_t x = 0; x < OUT_WIDTH; x += LANE_WINDOWS)
                    respond_tile(work, filters, y, x, first, (vec *)(responses + i * RESPONSES));
        }
    }
    return 2 * job->images * OUTPUTS * DEPTH;
}
