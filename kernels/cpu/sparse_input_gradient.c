/* gradient[patch of u] += responses[u] * W[filter of u], over the live units u. See sparse.h.
 * The option is the number of rows an image. A filter slab stays in registers, and the sums
 * gather in a staged block that is then added to the image.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

SCRATCH(input_gradient, staged_block);

static void spread_block(void *staged, const filter_slab *filters, const uint32_t *start,
                         const uint32_t *patch, const real *responses) {
    memset(staged, 0, sizeof(staged_block));
    ROLLED for (int64_t f = 0; f < FILTERS; f++) {
        uint64_t unit = start[f], end = start[f + 1];
        if (unit == end) continue;
        vec weight[PATCH_VECTORS];
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++) weight[k] = filters[f].weight[k];
        ROLLED do {
            vec response = splat(responses[unit]);
            uint32_t offset = patch[unit];
            UNROLL for (int k = 0; k < PATCH_VECTORS; k++)
                *patch_vector(staged, offset, k) += response * weight[k];
        } while (++unit < end);
    }
}

KERNEL(input_gradient) {
    const filter_slab *filters = job->convolve.weights;
    const real *responses = job->convolve.source;
    const pattern *units = job->convolve.pattern;
    real *gradient = job->convolve.result;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++, units++)
        for (int64_t r = 0; r < job->option; r++, responses += RESPONSES, gradient += INPUTS) {
            live += live_units(units);
            memset(gradient, 0, INPUTS * REAL_BYTES);
            for (int64_t slab = 0; slab < SLABS; slab++)
                for (int64_t block = 0; block < BLOCKS; block++) {
                    spread_block(job->scratch, filters + slab * FILTERS,
                                 units->start + block * FILTERS, units->patch, responses);
                    add_block(gradient, job->scratch, block, slab);
                }
        }
    return 2 * live * DEPTH;
}
