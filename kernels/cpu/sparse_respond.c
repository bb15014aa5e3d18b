/* responses[u] = V[filter of u] . patch of u + bias, at each live unit u. See sparse.h.
 * With the option set it adds to the responses instead, without the bias.
 *
 * A filter slab stays in registers while its units go by. Their sums stay unreduced from slab to slab.
 * Loads bound that loop, so adding up the lanes within it costs little. Memory would idle meanwhile,
 * so the next image is fetched ahead, and so is the Jacobian that the Hadamard-sum reads next. That is
 * the last operand, and may be null.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

#define CHAINS MIN(2, PATCH_VECTORS)
#define BYTES_A_FILTER ROUND_UP(CEIL_DIV(INPUTS * REAL_BYTES, FILTERS * SLABS * BLOCKS), CACHE_LINE)

typedef struct {
    staged_block staged;
    vec pending[SLABS > 1 ? BLOCK_UNITS : 1];
} respond_scratch;

SCRATCH(respond, respond_scratch);

/* Where one image's work stands. */
typedef struct {
    const uint32_t *patch;
    real *responses;
    const real *jacobian;
    uintptr_t next_image;
    int64_t fetched_units;
} progress;

INLINE void fetch_ahead(progress *at, int64_t units) {
    fetch(at->next_image, BYTES_A_FILTER);
    at->next_image += BYTES_A_FILTER;
    if (!at->jacobian) return;
    ROLLED for (; at->fetched_units < units; at->fetched_units += CACHE_LINE / REAL_BYTES)
        UNROLL for (int k = 0; k < CLASSES; k++)
            fetch((uintptr_t)(at->jacobian + k * RESPONSES + at->fetched_units), CACHE_LINE);
}

INLINE vec add_products(vec first, const vec *weight, void *staged, uint32_t patch) {
    vec sum[CHAINS] = {first};
    UNROLL for (int k = 0; k < PATCH_VECTORS; k++) {
        vec term = weight[k] * *patch_vector(staged, patch, k);
        sum[k % CHAINS] = k == 0 || k >= CHAINS ? sum[k % CHAINS] + term : term;
    }
    UNROLL for (int k = 1; k < CHAINS; k++) sum[0] += sum[k];
    return sum[0];
}

INLINE void respond_slab(respond_scratch *work, progress *at, const filter_slab *filter,
                         const uint32_t *start, int is_first, int is_last, int adds) {
    ROLLED for (int64_t f = 0, base = start[0]; f < FILTERS; f++, filter++) {
        int64_t unit = start[f], end = start[f + 1];
        fetch_ahead(at, is_last ? end : 0);
        if (unit == end) continue;
        vec weight[PATCH_VECTORS], bias = adds ? ZERO : filter->bias;
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++) weight[k] = filter->weight[k];
        ROLLED do {
            vec sum = is_first ? bias : work->pending[unit - base];
            sum = add_products(sum, weight, work->staged, at->patch[unit]);
            if (is_last)
                at->responses[unit] = sum_lanes(sum) + (adds ? at->responses[unit] : -(real)0);
            else
                work->pending[unit - base] = sum;
        } while (++unit < end);
    }
}

INLINE int64_t respond_images(const call *job, int adds) {
    const real *input = job->convolve.source, *jacobian = job->convolve.extra;
    const pattern *units = job->convolve.pattern;
    real *responses = job->convolve.result;
    respond_scratch *work = job->scratch;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++, units++, input += INPUTS, responses += RESPONSES) {
        progress at = {units->patch, responses, jacobian ? jacobian + i * CLASSES * RESPONSES : 0,
                       (uintptr_t)(input + INPUTS)};
        for (int64_t block = 0; block < BLOCKS; block++)
            ROLLED for (int64_t slab = 0; slab < SLABS; slab++) {
                const filter_slab *filters = (const filter_slab *)job->convolve.weights + slab * FILTERS;
                const uint32_t *start = units->start + block * FILTERS;
                stage_block(work->staged, input, block, slab, i == 0);
                if (slab == 0)
                    respond_slab(work, &at, filters, start, 1, SLABS == 1, adds);
                else if (slab < SLABS - 1)
                    respond_slab(work, &at, filters, start, 0, 0, adds);
                else
                    respond_slab(work, &at, filters, start, 0, 1, adds);
            }
        store(responses + live_units(units), ZERO);
        live += live_units(units);
    }
    return 2 * live * DEPTH;
}

KERNEL(respond) { return job->option ? respond_images(job, 1) : respond_images(job, 0); }
