/* The machine's limits, for the profiler to measure the other kernels against.
 * Launcher: backends/cpu/measuring.py. Test: tests/support/test_profiler.py. */
#include "vector.h"

/* Independent multiply-adds on registers, `option` rounds an image. */
KERNEL(peak_arithmetic) {
    enum { CHAINS = 12 };
    real *result = job->peak.result;
    vec factor = splat(*result), sum[CHAINS];
    UNROLL for (int k = 0; k < CHAINS; k++) sum[k] = splat(k);
    ROLLED for (int64_t round = 0; round < job->images * job->option; round++)
        UNROLL for (int k = 0; k < CHAINS; k++) sum[k] = sum[k] * factor + factor;
    UNROLL for (int k = 0; k < CHAINS; k++) *result += sum_lanes(sum[k]);
    return 2 * CHAINS * LANES * job->images * job->option;
}

/* Reads `option` reals an image, as eight streams. */
KERNEL(peak_memory) {
    enum { STREAMS = 8 };
    const real *values = job->peak.values;
    real *result = job->peak.result;
    int64_t length = job->images * job->option / STREAMS;
    vec sum = ZERO;
    for (int64_t at = 0; at + LANES <= length; at += LANES)
        UNROLL for (int k = 0; k < STREAMS; k++) sum += load(values + k * length + at);
    *result = sum_lanes(sum);
    return job->images * job->option;
}
