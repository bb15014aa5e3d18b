/* gradient[filter of u] += responses[u] * patch of u, over the live units u. See sparse.h.
 * A filter slab's sum stays in registers while its units go by.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

SCRATCH(weight_gradient, staged_block);

static void accumulate_block(void *staged, filter_slab *gradient, const uint32_t *start,
                             const uint32_t *patch, const real *responses, int sums_biases) {
    ROLLED for (int64_t f = 0; f < FILTERS; f++) {
        uint64_t unit = start[f], end = start[f + 1];
        if (unit == end) continue;
        vec sum[PATCH_VECTORS], bias = gradient[f].bias;
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++) sum[k] = gradient[f].weight[k];
        ROLLED do {
            vec response = splat(responses[unit]);
            UNROLL for (int k = 0; k < PATCH_VECTORS; k++)
                sum[k] += response * *patch_vector(staged, patch[unit], k);
            bias += response;
        } while (++unit < end);
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++) gradient[f].weight[k] = sum[k];
        if (sums_biases) gradient[f].bias = bias;
    }
}

KERNEL(weight_gradient) {
    filter_slab *gradient = job->gather.gradient;
    const real *input = job->gather.inputs, *responses = job->gather.responses;
    const pattern *units = job->gather.pattern;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++, units++, input += INPUTS, responses += RESPONSES) {
        live += live_units(units);
        for (int64_t block = 0; block < BLOCKS; block++)
            for (int64_t slab = 0; slab < SLABS; slab++) {
                stage_block(job->scratch, input, block, slab, i == 0);
                accumulate_block(job->scratch, gradient + slab * FILTERS,
                                 units->start + block * FILTERS, units->patch, responses, SUMS_BIASES(job));
            }
    }
    return 2 * live * DEPTH;
}
