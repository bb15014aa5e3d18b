/* gradient[filter of u] += responses[u] * patch of u, over the live units u. See sparse.h.
 * A filter slab's sum stays in registers while its units go by. */
#include "sparse.h"

SCRATCH(weight_gradient, staged_block);
SCRATCH(explicit_jacobian, staged_block);

static void accumulate_block(void *staged, filter_slab *gradient, const uint32_t *start,
                             const uint32_t *patch, const real *responses) {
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
        gradient[f].bias = bias;
    }
}

/* One image's `rows` response rows, each into a gradient of its own. */
static int64_t accumulate_image(void *staged, filter_slab *gradients, const real *image,
                                const pattern *units, const real *responses, int64_t rows) {
    for (int64_t slab = 0; slab < SLABS; slab++)
        for (int64_t block = 0; block < BLOCKS; block++) {
            stage_block(staged, image, block, slab);
            for (int64_t row = 0; row < rows; row++)
                accumulate_block(staged, gradients + (row * SLABS + slab) * FILTERS,
                                 units->start + block * FILTERS, units->patch,
                                 responses + row * RESPONSES);
        }
    return 2 * rows * live_units(units) * DEPTH;
}

#include "weight_gradient.h"
