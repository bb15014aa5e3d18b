/* sparse_input_gradient.c's job, with a block's live units regrouped by position. See sparse.h.
 *
 * A patch's sum then stays in registers while its filters go by, so that a multiply-add costs a load
 * and no store. The regrouping serves every slab. */
#include "sparse.h"

typedef struct {
    uint32_t filter; /* byte offset in a slab of all filters */
    real response;
} live_filter;

typedef struct {
    staged_block staged;
    uint32_t count[STAGED_PIXELS];
    live_filter live[STAGED_PIXELS][FILTERS + 1]; /* the spare keeps lists in different cache sets */
} grouped_scratch;

SCRATCH(input_gradient, grouped_scratch);

static void group_block(grouped_scratch *work, const uint32_t *start, const uint32_t *patch,
                        const real *responses) {
    memset(work->count, 0, sizeof work->count);
    ROLLED for (uint32_t f = 0; f < FILTERS; f++)
        ROLLED for (uint64_t unit = start[f], end = start[f + 1]; unit < end; unit++) {
            uint32_t corner = corner_of(patch[unit]);
            work->live[corner][work->count[corner]++] =
                (live_filter){f * sizeof(filter_slab), responses[unit]};
        }
}

static void spread_groups(grouped_scratch *work, const filter_slab *filters) {
    memset(work->staged, 0, sizeof(staged_block));
    ROLLED for (int64_t corner = 0; corner < STAGED_PIXELS; corner++) {
        const live_filter *unit = work->live[corner], *end = unit + work->count[corner];
        if (unit == end) continue;
        vec sum[PATCH_VECTORS];
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++) sum[k] = ZERO;
        ROLLED do {
            const vec *weight = (const vec *)((const char *)filters + unit->filter);
            __asm__("" : "+r"(weight)); /* as in patch_vector */
            UNROLL for (int k = 0; k < PATCH_VECTORS; k++) sum[k] += unit->response * weight[k];
        } while (++unit < end);
        UNROLL for (int k = 0; k < PATCH_VECTORS; k++)
            *patch_vector(work->staged, corner * SLAB_VECTORS * sizeof(vec), k) += sum[k];
    }
}

KERNEL(input_gradient) {
    grouped_scratch *work = job->scratch;
    const filter_slab *filters = job->operand[0];
    const real *responses = job->operand[1];
    const pattern *units = job->operand[2];
    real *gradient = job->operand[3];

    int64_t live = 0;
    for (int64_t row = 0; row < job->images * job->option; row++) {
        const pattern *own = units + row / job->option;
        live += live_units(own);
        memset(gradient + row * INPUTS, 0, INPUTS * REAL_BYTES);
        for (int64_t block = 0; block < BLOCKS; block++) {
            group_block(work, own->start + block * FILTERS, own->patch, responses + row * RESPONSES);
            for (int64_t slab = 0; slab < SLABS; slab++) {
                spread_groups(work, filters + slab * FILTERS);
                add_block(gradient + row * INPUTS, work->staged, block, slab);
            }
        }
    }
    return 2 * live * DEPTH;
}
