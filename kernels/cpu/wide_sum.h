/* What the dense weight gradients share: sum[filter] += response * values, over many rows.
 *
 * A part of the work owns a block of SUM_FILTERS filters by SUM_VECTORS vectors. Where a layer has
 * too few of those for many threads, the sum has COPIES copies, each for a share of the rows. */
#pragma once
#include "convolve.h"

#define FILTER_BLOCKS CEIL_DIV(FILTERS, SUM_FILTERS)
#define SUM_ROWS ROUND_UP(SUM_FILTERS, TILE_ROWS)
/* Staged rows. The spare keeps them out of each other's cache sets. */
#define RESPONSE_SLOT (CEIL_DIV(SUM_ROWS, LANES) + 1)
#define VALUE_SLOT (SUM_VECTORS + CEIL_DIV(64, (int)sizeof(vec)))

typedef vec sum_plane[SUM_VECTORS / TILE_VECTORS][SUM_ROWS][TILE_VECTORS];

INLINE vec *sum_at(sum_plane sum, int64_t filter, int64_t v) {
    return &sum[v / TILE_VECTORS][filter][v % TILE_VECTORS];
}

__attribute__((noinline)) static void add_products(sum_plane sum, const vec *responses,
                                                   const vec *values, int64_t count) {
    ROLLED for (int64_t p = 0; p < SUM_VECTORS / TILE_VECTORS; p++)
        multiply_panel(sum[p][0], TILE_VECTORS, (matrix){(const real *)responses, 1, RESPONSE_SLOT * LANES},
                       values + p * TILE_VECTORS, VALUE_SLOT, SUM_ROWS, count, 1, 0);
}

/* Even groups of the rows from `first` to `end`. */
#define EACH_GROUP(first, count, end) \
    for (int64_t count; first < end && (count = CEIL_DIV(end - first, CEIL_DIV(end - first, SUM_GROUP))); first += count)
