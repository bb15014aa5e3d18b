/* What the two forward convolutions share: a register-tiled matrix product, and pooling.
 * Filters lie along the lanes, in panels of TILE_VECTORS vectors. */
#pragma once
#include "layer.h"

#define PANEL (TILE_VECTORS * LANES)
#define PANELS CEIL_DIV(FILTERS, PANEL)

typedef vec tile[TILE_ROWS][TILE_VECTORS];
typedef choice_t choice_vec __attribute__((vector_size(LANES * sizeof(choice_t))));

#define EACH_IN_TILE(r, v) \
    UNROLL for (int r = 0; r < TILE_ROWS; r++) UNROLL for (int v = 0; v < TILE_VECTORS; v++)

/* A small tile needs unrolling to outweigh the loop's own instructions. A large one would spill its
 * sums, to keep the pixels that two steps share. */
#if TILE_ROWS * TILE_VECTORS <= 12
#define DEPTH_LOOP _Pragma("GCC unroll 4")
#else
#define DEPTH_LOOP ROLLED
#endif

/* sum[r] += left[r * row_stride + k] * right[k], over k < depth */
INLINE void multiply_tile(tile sum, const real *left, int64_t row_stride, const vec *right,
                          int64_t depth) {
    DEPTH_LOOP for (int64_t k = 0; k < depth; k++)
        EACH_IN_TILE(r, v) sum[r][v] += left[r * row_stride + k] * right[k * TILE_VECTORS + v];
}

typedef struct {
    vec value;
    ivec choice;
} maximum;

/* Strictly greater, so that the first of equal values stays. */
INLINE void challenge(maximum *best, vec value, int place) {
    ivec wins = value > best->value;
    best->value = blend(wins, value, best->value);
    best->choice = blend_int(wins, place + (ivec){0}, best->choice);
}

/* Bias and ReLU for filter vector `v` of one output pixel. A NaN stays alive, to be seen. */
INLINE void activate(real *output, choice_t *choice, int64_t v, maximum best, vec bias) {
    vec value = best.value + bias;
    ivec dead = value <= ZERO;
    store_within(output, v, FILTERS, blend(dead, ZERO, value));
    choice_vec narrow = __builtin_convertvector(best.choice | dead, choice_vec);
    if (v < FILTERS / LANES)
        memcpy(choice + v * LANES, &narrow, sizeof narrow);
    else if (v == FILTERS / LANES)
        memcpy(choice + v * LANES, &narrow, FILTERS % LANES * sizeof(choice_t));
}
