/* A 1x1 convolution of any size, which is a product of matrices with a row for each pixel. The build
 * defines TILE_ROWS, TILE_VECTORS and STRETCH.
 *
 * A tile is TILE_ROWS rows by one panel, and is summed over a STRETCH of the depth at a time. Panels
 * differ in width by one vector at most, so that none is mostly empty. */
#pragma once
#include "any_size.h"

#define PANEL (TILE_VECTORS * LANES)

/* Of `count` things in `parts` even parts, where one starts. */
INLINE int64_t part_start(int64_t count, int64_t parts, int64_t part) { return part * count / parts; }

/* Of even parts that are `most` long at most. */
INLINE int64_t even_length(int64_t count, int64_t most, int64_t multiple) {
    return ROUND_UP(CEIL_DIV(count, CEIL_DIV(count, most)), multiple);
}

typedef struct {
    real *values;
    int64_t stride; /* from row to row */
} rows_of;

static const vec zeros[TILE_VECTORS];
#define NO_ROWS ((rows_of){(real *)zeros, 0})

/* to = left * right + bias + from, where left(r, k) lies at left[r * row_stride + k * depth_stride]. */
typedef struct {
    const real *left;
    int64_t row_stride, depth_stride;
    const vec *right, *bias;
    int64_t height, columns, depth;
    rows_of from, to;
    uintptr_t ahead; /* what is fetched meanwhile, so many bytes further at each step of the depth */
    int64_t ahead_step;
} tile_job;

/* It writes all TILE_ROWS rows, and whole vectors. Rows past the height repeat the last. */
INLINE void multiply_of_width(const tile_job *tile, rows_of from, rows_of to, int width) {
    vec sum[TILE_ROWS][TILE_VECTORS];
    const real *left[TILE_ROWS];
    UNROLL EACH(r, TILE_ROWS) {
        left[r] = OPAQUE(tile->left + MIN(r, tile->height - 1) * tile->row_stride);
        UNROLL EACH(v, width) sum[r][v] = ZERO;
    }
    const vec *right = tile->right, *end = right + tile->depth * width;
    uintptr_t ahead = tile->ahead;
    ROLLED for (int64_t at = 0; right < end; right += width, at += tile->depth_stride, ahead += tile->ahead_step) {
        __builtin_prefetch((const void *)ahead, 0, 2);
        UNROLL EACH(r, TILE_ROWS) UNROLL EACH(v, width) sum[r][v] += left[r][at] * right[v];
    }
    const vec *bias = tile->bias;
    UNROLL EACH(r, TILE_ROWS) UNROLL EACH(v, width)
        store(to.values + r * to.stride + v * LANES, sum[r][v] + bias[v] + load(from.values + r * from.stride + v * LANES));
}

__attribute__((noinline)) static void multiply_whole(const tile_job *tile, rows_of from, rows_of to) {
    const int64_t vectors = CEIL_DIV(tile->columns, LANES);
    UNROLL for (int width = 1; width <= TILE_VECTORS; width++)
        if (width == vectors) multiply_of_width(tile, from, to, width);
}

__attribute__((noinline)) static void copy_rows(rows_of to, rows_of from, int64_t height, int64_t columns) {
    ROLLED EACH(r, height) EACH_VECTOR_AT(at, columns)
        store_first(to.values + r * to.stride + at, columns - at, load_first(from.values + r * from.stride + at, columns - at));
}

typedef struct {
    _Alignas(CACHE_LINE) real values[TILE_ROWS * PANEL];
} spare_tile;

INLINE int is_whole(const tile_job *tile) { return tile->height == TILE_ROWS && tile->columns % LANES == 0; }

/* Into a spare in place of `to`. Its rows lie edge to edge, each of whole vectors. */
static rows_of multiply_aside(const tile_job *tile, spare_tile *spare) {
    rows_of own = {spare->values, ROUND_UP(tile->columns, LANES)}, from = tile->from;
    if (from.stride && !is_whole(tile)) {
        memset(spare, 0, sizeof *spare);
        copy_rows(own, from, tile->height, tile->columns);
        from = own;
    }
    multiply_whole(tile, from, own);
    return own;
}

static void multiply(const tile_job *tile) {
    spare_tile spare;
    if (is_whole(tile))
        multiply_whole(tile, tile->from, tile->to);
    else
        copy_rows(tile->to, multiply_aside(tile, &spare), tile->height, tile->columns);
}

/* A tile's own place is asked for before its sums, which hide the wait. */
INLINE void fetch_rows(rows_of rows, int64_t height, int64_t columns) {
    ROLLED EACH(r, height) ROLLED for (int64_t at = 0; at < columns; at += CACHE_LINE / REAL_BYTES)
        __builtin_prefetch(rows.values + r * rows.stride + at, 1, 3);
}
