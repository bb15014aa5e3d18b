/* sparse_input_gradient.c's job, a position at a time, from the pooled cotangent itself. See sparse.h.
 *
 * A patch's sum stays in registers while the filters that chose it go by, so that a multiply-add
 * costs a load and no store.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

SCRATCH(input_gradient, staged_block);
const int64_t input_gradient_is_pooled = 1;

INLINE void spread_position(void *staged, uint32_t patch, const filter_slab *filters, const uint64_t *chosen,
                            const real *cotangent) {
    vec sum[PATCH_VECTORS];
    UNROLL for (int k = 0; k < PATCH_VECTORS; k++) sum[k] = ZERO;
    ROLLED for (int64_t word = 0; word < FILTER_WORDS; word++, filters += 64, cotangent += 64)
        ROLLED for (uint64_t left = chosen[word]; left; left &= left - 1) {
            uint64_t f = __builtin_ctzll(left);
            const vec *weight = OPAQUE(filters[f].weight);
            UNROLL for (int k = 0; k < PATCH_VECTORS; k++) sum[k] += cotangent[f] * weight[k];
        }
    UNROLL for (int k = 0; k < PATCH_VECTORS; k++) *patch_vector(staged, patch, k) += sum[k];
}

static void spread_block(void *staged, const filter_slab *filters, const pattern *units, const real *cotangent,
                         int64_t block) {
    int64_t top = block / BLOCKS_X * BLOCK_HEIGHT, left = block % BLOCKS_X * BLOCK_WIDTH;
    int64_t height = MIN(BLOCK_HEIGHT, OUT_HEIGHT - top) * POOL, width = MIN(BLOCK_WIDTH, OUT_WIDTH - left) * POOL;
    memset(staged, 0, sizeof(staged_block));
    ROLLED for (uint32_t y = 0; y < height; y++)
        ROLLED for (uint32_t x = 0; x < width; x++) {
            int64_t window = (top + y / POOL) * OUT_WIDTH + left + x / POOL;
            spread_position(staged, staged_offset(y, x), filters, units->chosen[window][y % POOL * POOL + x % POOL],
                            cotangent + window * FILTERS);
        }
}

KERNEL(input_gradient) {
    const filter_slab *filters = job->convolve.weights;
    const real *cotangent = job->convolve.source;
    const pattern *units = job->convolve.pattern;
    real *gradient = job->convolve.result;

    int64_t live = 0;
    for (int64_t row = 0; row < job->images * job->option; row++, cotangent += OUTPUTS, gradient += INPUTS) {
        const pattern *own = units + row / job->option;
        live += live_units(own);
        memset(gradient, 0, INPUTS * REAL_BYTES);
        for (int64_t slab = 0; slab < SLABS; slab++)
            for (int64_t block = 0; block < BLOCKS; block++) {
                spread_block(job->scratch, filters + slab * FILTERS, own, cotangent, block);
                add_block(gradient, job->scratch, block, slab);
            }
    }
    return 2 * live * DEPTH;
}
