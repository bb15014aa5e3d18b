/* See wide_sum.h and winograd.h. The sum stays in Winograd's planes until it is unpacked. */
#include "wide_sum.h"
#include "winograd.h"

#define VALUE_BLOCKS CEIL_DIV(CHANNEL_VECTORS, SUM_VECTORS)
#define SUM_ROWS_AN_IMAGE SQUARES
#define SUM_BLOCKS (FILTER_BLOCKS * VALUE_BLOCKS)

typedef struct {
    sum_plane plane[PLANES];
    vec bias[SUM_FILTERS / LANES];
} sum_block;

typedef struct {
    vec responses[PLANES][SUM_GROUP * RESPONSE_SLOT + 2];
    vec values[PLANES][SUM_GROUP * VALUE_SLOT + 2];
} sum_scratch;

static void unpack_block(sum_block *block, int64_t b, real *parameters) {
    int64_t filter = b / VALUE_BLOCKS * SUM_FILTERS, vector = b % VALUE_BLOCKS * SUM_VECTORS;
    int64_t filters = MIN(SUM_FILTERS, FILTERS - filter);
    ROLLED for (int64_t f = 0; f < filters; f++)
        ROLLED for (int64_t v = 0; v < MIN(SUM_VECTORS, CHANNEL_VECTORS - vector); v++)
            TRANSFORM(gather_taps, SPAN, 3, *sum_at(block->plane[y * SPAN + x], f, v),
                      store_part(parameters + (filter + f) * DEPTH + (3 * y + x) * CHANNELS, vector + v, CHANNELS, value));
    if (vector == 0) memcpy(parameters + FILTERS * DEPTH + filter, block->bias, filters * REAL_BYTES);
}

static void spread_responses(sum_scratch *work, vec *bias, const call *job, square at, int64_t slot,
                             int64_t first) {
    const choice_t *choice = (const choice_t *)job->operand[2] + at.image * OUTPUTS;
    const real *responses = (const real *)job->operand[3] + at.image * OUTPUTS;
    int64_t top = at.top / SQUARE * SQUARE, left = at.left / SQUARE * SQUARE;
    ROLLED for (int64_t v = 0; v < MIN(SUM_FILTERS / LANES, FILTER_VECTORS - first); v++) {
        TRANSFORM(spread_results, SQUARE, SPAN,
                  (OUT_HEIGHT * POOL % SQUARE == 0 && OUT_WIDTH * POOL % SQUARE == 0) || is_position(top + y, left + x)
                      ? response_at(responses, choice, top + y, left + x, first + v) : ZERO,
                  work->responses[y * SPAN + x][slot * RESPONSE_SLOT + v] = value);
        bias[v] += work->responses[SPAN + 1][slot * RESPONSE_SLOT + v]; /* that plane is the square's sum */
    }
}

static int64_t add_to_block(sum_scratch *work, sum_block *block, int64_t b, const call *job, int64_t first,
                            int64_t end) {
    int64_t done = 0;
    int64_t filter = b / VALUE_BLOCKS * SUM_FILTERS, vector = b % VALUE_BLOCKS * SUM_VECTORS;
    EACH_GROUP(first, count, end) {
        for (int64_t slot = 0; slot < count; slot++) {
            square at = square_at(first + slot);
            spread_input(work->values[0] + slot * VALUE_SLOT, sizeof work->values[0] / sizeof(vec),
                         job->operand[1], at, vector, MIN(vector + SUM_VECTORS, CHANNEL_VECTORS));
            spread_responses(work, block->bias, job, at, slot, filter / LANES);
        }
        for (int plane = 0; plane < PLANES; plane++)
            add_products(block->plane[plane], work->responses[plane], work->values[plane], count);
        done += count;
    }
    return 2 * done * PLANES * CHANNELS * FILTERS / SUM_BLOCKS;
}
