/* gradient[f] += responses[window, f] * patch at f's choice, over all windows. See lanes.h.
 * A register tile is LANE_TAPS taps by LANE_VECTORS vectors of filters, over one row of windows.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "lanes.h"

SCRATCH(weight_gradient, lane_scratch);

#define EACH_TAP_AND_VECTOR(t, v) \
    UNROLL for (int t = 0; t < LANE_TAPS; t++) UNROLL for (int v = 0; v < LANE_VECTORS; v++)

INLINE void accumulate_tile(const lane_scratch *work, lane_weights *gradient, int64_t y,
                            int64_t tap, int64_t first, const vec *responses) {
    const real *row = tap_row(work, y, tap / ROW_TAPS) + tap % ROW_TAPS * TAP_STEP;
    vec sum[LANE_TAPS][LANE_VECTORS];
    EACH_TAP_AND_VECTOR(t, v) sum[t][v] = gradient->weight[tap + t][first + v];
    ROLLED for (int64_t x = 0; x < OUT_WIDTH; x++)
        EACH_TAP_AND_VECTOR(t, v)
            sum[t][v] += responses[x * PADDED_VECTORS + first + v] *
                         pick(row + x * WINDOW_STEP + t * TAP_STEP, work->picks[x][first + v]);
    EACH_TAP_AND_VECTOR(t, v) gradient->weight[tap + t][first + v] = sum[t][v];
}

static void accumulate_row(const lane_scratch *work, lane_weights *gradient, int64_t y,
                           const vec *responses, int sums_biases) {
    ROLLED for (int64_t first = 0; first < PADDED_VECTORS; first += LANE_VECTORS)
        ROLLED for (int64_t tap = 0; tap < DEPTH; tap += LANE_TAPS)
            accumulate_tile(work, gradient, y, tap, first, responses);
    if (!sums_biases) return;
    for (int64_t v = 0; v < PADDED_VECTORS; v++) {
        vec sum = ZERO;
        for (int64_t x = 0; x < OUT_WIDTH; x++) sum += responses[x * PADDED_VECTORS + v];
        gradient->bias[v] += sum;
    }
}

KERNEL(weight_gradient) {
    lane_scratch *work = job->scratch;
    const real *input = job->gather.inputs, *responses = job->gather.responses;
    const pattern *units = job->gather.pattern;

    for (int64_t i = 0; i < job->images; i++) {
        interleave_image(work, input + i * INPUTS);
        for (int64_t y = 0; y < OUT_HEIGHT; y++, responses += OUT_WIDTH * PADDED_FILTERS) {
            widen_picks((lane_int *)work->picks, units + i, y);
            accumulate_row(work, job->gather.gradient, y, (const vec *)responses, SUMS_BIASES(job));
        }
    }
    return 2 * job->images * OUTPUTS * DEPTH;
}
