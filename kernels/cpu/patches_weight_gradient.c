/* See wide_sum.h and patches.h. A row is one position of the filter.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "patches.h"
#include "wide_sum.h"

#define VALUE_BLOCKS CEIL_DIV(DEPTH, SUM_VECTORS * LANES)
#define PLACES (POOL * POOL)
#define SUM_ROWS_AN_IMAGE (WINDOWS * PLACES)

typedef struct {
    staged_values values;
    strip_responses responses;
    strip_sum products[SUM_FILTERS / STRIP];
} sum_scratch;

/* For the strip that starts at vector `first`. It adds to the biases, if given. */
static void stage_responses(sum_scratch *work, real *biases, const call *job, int64_t first, uint64_t row,
                            int64_t count) {
    ROLLED for (int64_t v = 0; v < MIN(STRIP_VECTORS, FILTER_VECTORS - first); v++) {
        vec total = ZERO;
        for (int64_t slot = 0; slot < count; slot++) {
            uint64_t at = (row + slot) / PLACES * FILTERS, place = (row + slot) % PLACES;
            total += work->responses[slot][v] =
                response_at((const real *)job->gather.responses + at, (const choice_t *)job->gather.pattern + at,
                            place / POOL, place % POOL, first + v);
        }
        if (biases) add_part(biases, first + v, FILTERS, total);
    }
}

static int64_t add_to_block(sum_scratch *work, real *sum, int64_t block, const call *job, int64_t first,
                            int64_t end) {
    int64_t filter = block / VALUE_BLOCKS * SUM_FILTERS, filters = MIN(SUM_FILTERS, FILTERS - filter);
    int64_t start = block % VALUE_BLOCKS * SUM_VECTORS * LANES, stop = MIN(start + SUM_VECTORS * LANES, DEPTH);
    if (start && is_always_padding(start, stop)) return 0; /* the first block has the biases too */
    int64_t operations = 2 * (end - first) * filters * (stop - start);
    memset(work->products, 0, sizeof work->products);
    EACH_GROUP(first, count, end) {
        for (uint64_t slot = 0, row = first; slot < (uint64_t)count; slot++, row++)
            copy_patch((real *)work->values[slot], job->gather.inputs, row / PLACES, row % PLACES, start, stop);
        for (int64_t f = 0; f < filters; f += STRIP) {
            stage_responses(work, start || !SUMS_BIASES(job) ? 0 : sum + BIASES, job, (filter + f) / LANES, first, count);
            multiply_strip(work->products[f / STRIP], work->responses, work->values, count, 1);
        }
    }
    ROLLED for (int64_t f = 0; f < filters; f++)
        ROLLED for (int64_t v = 0; start + v * LANES < stop; v++)
            add_part(sum + (filter + f) * DEPTH, start / LANES + v, DEPTH, work->products[f / STRIP][f % STRIP][v]);
    return operations;
}
