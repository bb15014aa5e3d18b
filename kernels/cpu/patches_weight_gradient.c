/* See wide_sum.h and patches.h. A row is one position of the filter. */
#include "patches.h"
#include "wide_sum.h"

#define VALUE_BLOCKS CEIL_DIV(DEPTH, SUM_VECTORS * LANES)
#define SUM_ROWS_AN_IMAGE (WINDOWS * POOL * POOL)
#define SUM_BLOCKS (FILTER_BLOCKS * VALUE_BLOCKS)

typedef struct {
    sum_plane plane;
    vec bias[SUM_FILTERS / LANES];
} sum_block;

typedef struct {
    vec responses[SUM_GROUP][RESPONSE_SLOT];
    vec values[SUM_GROUP][VALUE_SLOT];
} sum_scratch;

static void unpack_block(sum_block *block, int64_t b, real *parameters) {
    int64_t filter = b / VALUE_BLOCKS * SUM_FILTERS, vector = b % VALUE_BLOCKS * SUM_VECTORS;
    int64_t filters = MIN(SUM_FILTERS, FILTERS - filter);
    ROLLED for (int64_t f = 0; f < filters; f++)
        ROLLED for (int64_t v = 0; v < SUM_VECTORS; v++)
            store_within(parameters + (filter + f) * DEPTH, vector + v, DEPTH, *sum_at(block->plane, f, v));
    if (vector == 0) memcpy(parameters + FILTERS * DEPTH + filter, block->bias, filters * REAL_BYTES);
}

static int64_t add_to_block(sum_scratch *work, sum_block *block, int64_t b, const call *job, int64_t first,
                            int64_t end) {
    enum { PLACES = POOL * POOL };
    int64_t done = 0;
    int64_t vector = b / VALUE_BLOCKS * (SUM_FILTERS / LANES);
    int64_t start = b % VALUE_BLOCKS * SUM_VECTORS * LANES, stop = MIN(start + SUM_VECTORS * LANES, DEPTH);
    EACH_GROUP(first, count, end) {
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
    return 2 * done * DEPTH * FILTERS / SUM_BLOCKS;
}
