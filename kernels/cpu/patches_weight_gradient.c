/* See wide_sum.h and patches.h. A row is one position of the filter. */
#include "patches.h"
#include "wide_sum.h"

#define VALUE_BLOCKS CEIL_DIV(DEPTH, SUM_VECTORS * LANES)
#define SUM_BLOCKS (FILTER_BLOCKS * VALUE_BLOCKS)

typedef struct {
    sum_plane plane;
    vec bias[SUM_FILTERS / LANES];
} sum_block;

typedef struct {
    vec responses[SUM_GROUP][RESPONSE_SLOT];
    vec values[SUM_GROUP][VALUE_SLOT];
} sum_scratch;

SCRATCH(weight_gradient, sum_scratch);
const int64_t sum_bytes = COPIES * SUM_BLOCKS * sizeof(sum_block), sum_parts = SUM_BLOCKS;

void unpack_sum(sum_block *blocks, real *parameters, int64_t first, int64_t end) {
    for (int64_t b = first; b < end; b++) {
        sum_block *block = add_copies(blocks + b, sizeof *block, SUM_BLOCKS);
        int64_t filter = b / VALUE_BLOCKS * SUM_FILTERS, vector = b % VALUE_BLOCKS * SUM_VECTORS;
        int64_t filters = MIN(SUM_FILTERS, FILTERS - filter);
        ROLLED for (int64_t f = 0; f < filters; f++)
            ROLLED for (int64_t v = 0; v < SUM_VECTORS; v++)
                store_within(parameters + (filter + f) * DEPTH, vector + v, DEPTH, *sum_at(block->plane, f, v));
        if (vector == 0) memcpy(parameters + FILTERS * DEPTH + filter, block->bias, filters * REAL_BYTES);
    }
}

PARTED_KERNEL(weight_gradient) {
    enum { PLACES = POOL * POOL };
    sum_scratch *work = job->scratch;
    int64_t done = 0;
    EACH_PART(part, COPIES * SUM_BLOCKS) {
        sum_block *block = (sum_block *)job->operand[0] + part;
        int64_t vector = part % SUM_BLOCKS / VALUE_BLOCKS * (SUM_FILTERS / LANES);
        int64_t start = part % VALUE_BLOCKS * SUM_VECTORS * LANES, stop = MIN(start + SUM_VECTORS * LANES, DEPTH);
        EACH_GROUP(first, count, part / SUM_BLOCKS, job->images * WINDOWS * PLACES) {
            for (int64_t slot = 0; slot < count; slot++) {
                uint64_t window = (uint64_t)(first + slot) / PLACES, place = (uint64_t)(first + slot) % PLACES;
                const choice_t *choice = (const choice_t *)job->operand[2] + window * FILTERS;
                const real *responses = (const real *)job->operand[3] + window * FILTERS;
                copy_patch((real *)work->values[slot], job->operand[1], window, place, start, stop);
                for (int64_t v = 0; v < MIN(SUM_FILTERS / LANES, FILTER_VECTORS - vector); v++)
                    block->bias[v] += work->responses[slot][v] =
                        response_at(responses, choice, place / POOL, place % POOL, vector + v);
            }
            add_products(block->plane, work->responses[0], work->values[0], count);
            done += count;
        }
    }
    return 2 * done * DEPTH * FILTERS / SUM_BLOCKS;
}
