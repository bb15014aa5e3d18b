/* See explicit_jacobian.h and sparse.h. A tile's sums stay in registers while the units of one
 * filter in one block go by.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

#include "explicit_jacobian.h"

#define CLASS_STRIDE (SLABS * FILTERS) /* in filter slabs */

SCRATCH(explicit_jacobian, staged_block);

INLINE void add_vectors(void *staged, filter_slab *gradients, int64_t first, const uint32_t *patch,
                        const real *responses, int64_t count, int64_t rows) {
    int64_t k[JACOBIAN_VECTORS];
    const char *corner[JACOBIAN_VECTORS];
    UNROLL for (int v = 0; v < JACOBIAN_VECTORS; v++) {
        k[v] = MIN(first + v, PATCH_VECTORS - 1);
        corner[v] = (const char *)patch_vector(staged, 0, k[v]);
    }
    vec sum[JACOBIAN_ROWS][JACOBIAN_VECTORS];
    EACH_CLASS_AND_VECTOR(r, v)
        sum[r][v] = r < rows ? gradients[r * CLASS_STRIDE].weight[k[v]] : ZERO;
    ROLLED for (int64_t unit = 0; unit < count; unit++)
        EACH_CLASS_AND_VECTOR(r, v)
            sum[r][v] += responses[MIN(r, rows - 1) * RESPONSES + unit] *
                         *(const vec *)(corner[v] + patch[unit]);
    EACH_CLASS_AND_VECTOR(r, v) if (r < rows) gradients[r * CLASS_STRIDE].weight[k[v]] = sum[r][v];
}

INLINE void add_biases(filter_slab *gradients, const real *responses, int64_t count, int64_t rows) {
    real sum[JACOBIAN_ROWS];
    UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++)
        sum[r] = r < rows ? gradients[r * CLASS_STRIDE].bias[0] : 0;
    ROLLED for (int64_t unit = 0; unit < count; unit++)
        UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++)
            sum[r] += responses[MIN(r, rows - 1) * RESPONSES + unit];
    UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++)
        if (r < rows) gradients[r * CLASS_STRIDE].bias[0] = sum[r];
}

INLINE void add_units(void *staged, filter_slab *gradients, const uint32_t *start,
                      const uint32_t *patch, const real *responses, int64_t rows, int with_bias) {
    ROLLED for (int64_t f = 0; f < FILTERS; f++) {
        int64_t unit = start[f], count = start[f + 1] - unit;
        if (!count) continue;
        ROLLED for (int64_t first = 0; first < PATCH_VECTORS; first += JACOBIAN_VECTORS)
            add_vectors(staged, gradients + f, first, patch + unit, responses + unit, count, rows);
        if (with_bias) add_biases(gradients + f, responses + unit, count, rows);
    }
}

static int64_t add_image_jacobian(void *staged, void *jacobian, const real *image,
                                  const pattern *units, const real *responses) {
    for (int64_t block = 0; block < BLOCKS; block++)
        for (int64_t slab = 0; slab < SLABS; slab++) {
            stage_block(staged, image, block, slab, 1);
            ROLLED for (int64_t row = 0; row < CLASSES; row += JACOBIAN_ROWS)
                add_units(staged, (filter_slab *)jacobian + row * CLASS_STRIDE + slab * FILTERS,
                          units->start + block * FILTERS, units->patch, responses + row * RESPONSES,
                          classes_from(row), slab == 0);
        }
    return 2 * CLASSES * live_units(units) * DEPTH;
}
