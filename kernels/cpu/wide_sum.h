/* What the dense weight gradients share: sum[filter] += response * values, over many rows.
 *
 * The sum is laid out as the folded weights are. A part of the work owns a block of it, SUM_FILTERS filters by
 * SUM_VECTORS vectors, and takes a STRIP of those filters at a time. Where a layer has too few blocks
 * for many threads, the sum has COPIES copies, each for a share of the rows. */
#pragma once
#include "convolve.h"

#define FILTER_BLOCKS CEIL_DIV(FILTERS, SUM_FILTERS)
#define STRIP_VECTORS (STRIP / LANES)
#define BIASES (FILTERS * DEPTH) /* where they start in the sum */

typedef vec strip_sum[STRIP][SUM_VECTORS];
typedef vec strip_responses[SUM_GROUP][STRIP_VECTORS];
/* A long row has a spare, which keeps a panel's rows out of each other's cache sets. */
typedef vec staged_values[SUM_GROUP][SUM_VECTORS + (SUM_VECTORS > TILE_VECTORS) * CEIL_DIV(64, (int)sizeof(vec))];

INLINE void multiply_rows(strip_sum sums, int64_t row, int height, int64_t panel, strip_responses responses,
                          staged_values values, int64_t count, int add) {
    tile sum;
    EACH_IN_ROWS(r, v, height) sum[r][v] = add ? sums[row + r][panel + v] : ZERO;
    multiply_tile(sum, height, (matrix){(const real *)responses + row, 1, STRIP}, values[0] + panel,
                  sizeof *values / sizeof(vec), count);
    EACH_IN_ROWS(r, v, height) sums[row + r][panel + v] = sum[r][v];
}

/* Over `count` staged rows. The tiles differ in height by one at most, so that none overhangs. */
__attribute__((noinline)) static void multiply_strip(strip_sum sums, strip_responses responses,
                                                     staged_values values, int64_t count, int add) {
    enum { TILES = CEIL_DIV(STRIP, TILE_ROWS), LOW = STRIP / TILES, HIGH = CEIL_DIV(STRIP, TILES) };
    enum { IN_HIGH_TILES = STRIP % TILES * HIGH };
    ROLLED for (int64_t panel = 0; panel < SUM_VECTORS; panel += TILE_VECTORS) {
        ROLLED for (int64_t row = 0; row < IN_HIGH_TILES; row += HIGH)
            multiply_rows(sums, row, HIGH, panel, responses, values, count, add);
        ROLLED for (int64_t row = IN_HIGH_TILES; row < STRIP; row += LOW)
            multiply_rows(sums, row, LOW, panel, responses, values, count, add);
    }
}
