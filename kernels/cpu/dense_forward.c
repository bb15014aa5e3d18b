/* input Wᵀ + b, as the layer's output and as its responses. See dense.h.
 * A register tile is the dot products of a few images with DENSE_TILE units.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "dense.h"

INLINE void dot_tile(real *sums, int64_t stride, const real *input, const real *weights,
                     int64_t first, int images) {
    vec sum[4][DENSE_TILE] = {{{0}}};
    ROLLED for (int64_t v = 0; v < CHANNEL_VECTORS; v++)
        UNROLL for (int u = 0; u < DENSE_TILE; u++) {
            vec weight = load_within(weights + MIN(first + u, FILTERS - 1) * CHANNELS, v, CHANNELS);
            UNROLL for (int i = 0; i < images; i++)
                sum[i][u] += weight * load_within(input + i * CHANNELS, v, CHANNELS);
        }
    UNROLL for (int i = 0; i < images; i++)
        UNROLL for (int u = 0; u < DENSE_TILE; u++)
            if (first + u < FILTERS) sums[i * stride + first + u] += sum_lanes(sum[i][u]);
}

/* The units from `first` to `end` of every image; without `add` they start from the bias. */
__attribute__((noinline)) static int64_t add_dots(const call *job, int64_t stride, int64_t first,
                                                  int64_t end, int add) {
    const real *weights = job->convolve.weights, *input = job->convolve.source;
    real *sums = job->convolve.result;
    for (int64_t i = 0; i < job->images && !add; i++)
        memcpy(sums + i * stride + first, weights + BIAS + first, (end - first) * REAL_BYTES);
    ROLLED for (int64_t unit = first; unit < end; unit += DENSE_TILE) {
        int64_t i = 0;
        for (; i + 4 <= job->images; i += 4)
            dot_tile(sums + i * stride, stride, input + i * CHANNELS, weights, unit, 4);
        ROLLED for (; i < job->images; i++)
            dot_tile(sums + i * stride, stride, input + i * CHANNELS, weights, unit, 1);
    }
    return 2 * job->images * (end - first) * CHANNELS;
}

PARTED_KERNEL(forward) {
    results to = results_of(job);
    int64_t operations = 0;
    EACH_PART(part, UNIT_PARTS) {
        int64_t first = part * PART_UNITS, end = MIN(first + PART_UNITS, FILTERS);
        operations += add_dots(job, FILTERS, first, end, 0);
        for (int64_t at = 0; at < job->images * FILTERS; at += FILTERS)
            for (int64_t v = first / LANES; v < CEIL_DIV(end, LANES); v++)
                activate(to, at, v, load_part(to.output + at, v, FILTERS), (ivec){0});
    }
    return operations;
}

/* With the option set it adds to the responses instead, without the bias. */
PARTED_KERNEL(respond) {
    real *responses = job->convolve.result;
    int64_t operations = 0;
    EACH_PART(part, UNIT_PARTS) {
        int64_t first = part * PART_UNITS, end = MIN(first + PART_UNITS, FILTERS);
        for (int64_t i = 0; i < job->images && end == FILTERS && !job->option; i++)
            store(responses + (i + 1) * RESPONSES - LANES, ZERO);
        operations += add_dots(job, RESPONSES, first, end, job->option);
    }
    return operations;
}
