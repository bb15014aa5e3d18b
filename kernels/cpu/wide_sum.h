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

/* Adds a block's other copies to it. */
INLINE void *add_copies(void *block, int64_t bytes, int64_t blocks) {
    int64_t length = bytes / sizeof(vec);
    for (int64_t copy = 1; copy < COPIES; copy++)
        for (int64_t k = 0; k < length; k++) ((vec *)block)[k] += ((vec *)block)[copy * blocks * length + k];
    return block;
}

/* The groups of one copy's share of the rows. */
#define EACH_GROUP(first, count, copy, rows)                                                   \
    for (int64_t first = (copy) * (rows) / COPIES, end = ((copy) + 1) * (rows) / COPIES, count; \
         first < end && (count = CEIL_DIV(end - first, CEIL_DIV(end - first, SUM_GROUP))); first += count)
