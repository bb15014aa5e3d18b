/* The register-tiled matrix product of the dense convolutions.
 * A tile is TILE_ROWS rows by one panel, which is TILE_VECTORS vectors. */
#pragma once
#include "vector.h"

#define PANEL (TILE_VECTORS * LANES)
#define CACHED_DEPTH (16384 / (PANEL * REAL_BYTES)) /* of a panel, in half a first-level cache */

typedef vec tile[TILE_ROWS][TILE_VECTORS];

#define EACH_IN_ROWS(r, v, height) \
    UNROLL for (int r = 0; r < (height); r++) UNROLL for (int v = 0; v < TILE_VECTORS; v++)
#define EACH_IN_TILE(r, v) EACH_IN_ROWS(r, v, TILE_ROWS)

/* A small tile needs unrolling to outweigh the loop's own instructions. A large one would spill its
 * sums, to keep the pixels that two steps share. */
#if TILE_ROWS * TILE_VECTORS <= 12
#define DEPTH_LOOP _Pragma("GCC unroll 4")
#else
#define DEPTH_LOOP ROLLED
#endif

/* Element (r, k) lies at values[r * row_stride + k * depth_stride]. */
typedef struct {
    const real *values;
    int64_t row_stride, depth_stride;
} matrix;

/* sum[r] += left(r, k) * right[k * right_stride], over r < height and k < depth */
INLINE void multiply_tile(tile sum, int height, matrix left, const vec *right, int64_t right_stride,
                          int64_t depth) {
    DEPTH_LOOP for (int64_t k = 0; k < depth; k++)
        EACH_IN_ROWS(r, v, height)
            sum[r][v] += left.values[r * left.row_stride + k * left.depth_stride] *
                         right[k * right_stride + v];
}

/* One panel of sums; with `add`, on top of what they hold. It may work on to the end of a tile.
 * Weights that no cache holds lie in the order of their use, and `streams` fetches the next of them
 * meanwhile. */
INLINE void multiply_panel(vec *sums, int64_t sum_stride, matrix left, const vec *right,
                           int64_t right_stride, int64_t rows, int64_t depth, int add, int streams) {
    enum { STRETCH = 32, LINES = STRETCH * PANEL * REAL_BYTES / 64 / 4, LOW = CEIL_DIV(TILE_ROWS, 3) };
    const char *ahead = (const char *)(right + depth * right_stride);
    int64_t row = 0;
    tile sum;
    ROLLED for (; rows - row > 2 * LOW; row += TILE_ROWS, left.values += TILE_ROWS * left.row_stride) {
        matrix own = left;
        EACH_IN_TILE(r, v) sum[r][v] = add ? sums[(row + r) * sum_stride + v] : ZERO;
        int64_t k = 0, fetching = streams && row < 4 * TILE_ROWS ? depth / STRETCH * STRETCH : 0;
        ROLLED for (; k < fetching; k += STRETCH) {
            UNROLL for (int line = 0; line < LINES; line++, ahead += 64) __builtin_prefetch(ahead, 0, 2);
            multiply_tile(sum, TILE_ROWS, own, right + k * right_stride, right_stride, STRETCH);
            own.values += STRETCH * own.depth_stride;
        }
        multiply_tile(sum, TILE_ROWS, own, right + k * right_stride, right_stride, depth - k);
        EACH_IN_TILE(r, v) sums[(row + r) * sum_stride + v] = sum[r][v];
    }
    ROLLED for (; row < rows; row += LOW, left.values += LOW * left.row_stride) {
        EACH_IN_ROWS(r, v, LOW) sum[r][v] = add ? sums[(row + r) * sum_stride + v] : ZERO;
        multiply_tile(sum, LOW, left, right, right_stride, depth);
        EACH_IN_ROWS(r, v, LOW) sums[(row + r) * sum_stride + v] = sum[r][v];
    }
}
