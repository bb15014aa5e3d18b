/* See wide_sum.h and winograd.h. A row is a square. A group of them is summed in Winograd's planes,
 * and comes back to the taps at once, since planes of the whole sum would not stay in cache.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "wide_sum.h"
#include "winograd.h"

#define VALUE_BLOCKS CEIL_DIV(CHANNEL_VECTORS, SUM_VECTORS)
#define SUM_ROWS_AN_IMAGE SQUARES

/* The spares keep planes out of each other's cache sets. */
typedef struct {
    struct { staged_values staged; char spare[64]; } values[PLANES];
    struct { strip_responses staged; char spare[64]; } responses[PLANES];
    struct { strip_sum sum; char spare[64]; } products[PLANES];
} sum_scratch;

INLINE vec counted(vec *total, vec value) {
    *total += value;
    return value;
}

/* For the strip that starts at vector `first`. It adds to the biases, if given. */
static void spread_responses(sum_scratch *work, real *biases, const call *job, int64_t first, int64_t row,
                             int64_t count) {
    ROLLED for (int64_t v = 0; v < MIN(STRIP_VECTORS, FILTER_VECTORS - first); v++) {
        vec total = ZERO;
        ROLLED for (int64_t slot = 0; slot < count; slot++) {
            square at = square_at(row + slot);
            const choice_t *choice = (const choice_t *)job->gather.pattern + at.image * OUTPUTS;
            const real *responses = (const real *)job->gather.responses + at.image * OUTPUTS;
            int64_t top = (uint64_t)at.top / POOL, left = (uint64_t)at.left / POOL;
            int64_t corner = (top * OUT_WIDTH + left) * FILTERS;
            TRANSFORM(spread_results, SQUARE, SPAN,
                      (OUT_HEIGHT * POOL % SQUARE == 0 || top + y / POOL < OUT_HEIGHT) &&
                              (OUT_WIDTH * POOL % SQUARE == 0 || left + x / POOL < OUT_WIDTH)
                          ? counted(&total, response_at(responses + corner, choice + corner, y, x, first + v)) : ZERO,
                      work->responses[y * SPAN + x].staged[slot][v] = value);
        }
        if (biases) add_part(biases, first + v, FILTERS, total);
    }
}

static void gather_strip(const sum_scratch *work, real *sum, int64_t filter, int64_t vector, int64_t vectors) {
    ROLLED for (int64_t f = 0; f < MIN(STRIP, FILTERS - filter); f++)
        ROLLED for (int64_t v = 0; v < vectors; v++)
            TRANSFORM(gather_taps, SPAN, 3, work->products[y * SPAN + x].sum[f][v],
                      add_part(sum + (filter + f) * DEPTH + (3 * y + x) * CHANNELS, vector + v, CHANNELS, value));
}

INLINE void fetch_strip(const call *job, square at, int64_t vector, int64_t filter) {
    fetch_input(job->gather.inputs, at, vector * LANES, MIN(CHANNELS, SUM_VECTORS * LANES));
    fetch_output(job->gather.responses, REAL_BYTES, at, 0, filter, MIN(FILTERS, SUM_FILTERS));
    fetch_output(job->gather.pattern, sizeof(choice_t), at, 0, filter, MIN(FILTERS, SUM_FILTERS));
}

static int64_t add_to_block(sum_scratch *work, real *sum, int64_t block, const call *job, int64_t first,
                            int64_t end) {
    int64_t start = block / VALUE_BLOCKS * SUM_FILTERS, stop = MIN(start + SUM_FILTERS, FILTERS);
    int64_t vector = block % VALUE_BLOCKS * SUM_VECTORS, vectors = MIN(SUM_VECTORS, CHANNEL_VECTORS - vector);
    int64_t operations = 2 * (end - first) * PLANES * (stop - start) * MIN(vectors * LANES, CHANNELS - vector * LANES);
    EACH_GROUP(first, count, end) {
        for (int64_t slot = 0; slot < count; slot++)
            spread_input(work->values[0].staged[slot], sizeof work->values[0] / sizeof(vec), job->gather.inputs,
                         square_at(first + slot), vector, vector + vectors);
        pace ahead = {CEIL_DIV(stop - start, STRIP) * PLANES, FETCHES * count * SQUARE};
        for (int64_t filter = start; filter < stop; filter += STRIP) {
            spread_responses(work, vector || !SUMS_BIASES(job) ? 0 : sum + BIASES, job, filter / LANES, first, count);
            for (int plane = 0; plane < PLANES; plane++) {
                EACH_DUE(strip, ahead) fetch_strip(job, strip_at(first + count, strip), vector, start);
                multiply_strip(work->products[plane].sum, work->responses[plane].staged,
                               work->values[plane].staged, count, 0);
            }
            gather_strip(work, sum, filter, vector, vectors);
        }
    }
    return operations;
}
