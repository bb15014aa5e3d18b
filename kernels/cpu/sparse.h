/* Derivatives of a convolution at its live units alone: those that won their pooling window and
 * passed ReLU. Channels lie along the lanes.
 *
 * The output is cut into blocks of BLOCK_HEIGHT x BLOCK_WIDTH windows and the channels into slabs
 * of SLAB_VECTORS vectors, so that the input under a block fits the first-level cache and a filter
 * fits the registers. Live units are listed by block, then by filter. A response row holds one
 * value a live unit in that order, then zeros to the end of the vector. */
#pragma once
#include "layer.h"

#define BLOCKS_X CEIL_DIV(OUT_WIDTH, BLOCK_WIDTH)
#define BLOCKS (CEIL_DIV(OUT_HEIGHT, BLOCK_HEIGHT) * BLOCKS_X)
#define SLABS CEIL_DIV(CHANNELS, SLAB_VECTORS * LANES)
#define PATCH_VECTORS (TAPS * SLAB_VECTORS)
#define STAGED_PIXELS (REACH(BLOCK_HEIGHT) * REACH(BLOCK_WIDTH))
#define BLOCK_UNITS ((int64_t)BLOCK_HEIGHT * BLOCK_WIDTH * FILTERS)
#define FILTER_WORDS CEIL_DIV(FILTERS, 64)
#define RESPONSES (ROUND_UP(OUTPUTS, LANES) + LANES) /* a block may end in mid-vector */

typedef struct {
    uint32_t start[BLOCKS * FILTERS + 1]; /* the first unit of each block and filter */
    uint32_t patch[OUTPUTS];              /* byte offset of the unit's patch in the staged block */
    uint32_t output[OUTPUTS];             /* its index in the pooled output */
#if GROUPED
    uint64_t chosen[WINDOWS][POOL * POOL][FILTER_WORDS]; /* a bit for each filter that is live there */
#endif
} pattern;

/* One slab of one filter. Lane 0 of `bias` in slab 0 is the bias; the rest of it is unused. */
typedef struct {
    vec weight[PATCH_VECTORS];
    vec bias;
} filter_slab;

#define PACKED_LENGTH ((int64_t)SLABS * FILTERS * (PATCH_VECTORS + 1) * LANES)

typedef vec staged_block[REACH(BLOCK_HEIGHT)][REACH(BLOCK_WIDTH)][SLAB_VECTORS];

INLINE int64_t live_units(const pattern *units) { return units->start[BLOCKS * FILTERS]; }

/* Of the patch at this position in a block. */
INLINE uint32_t staged_offset(uint32_t y, uint32_t x) {
    return (y * REACH(BLOCK_WIDTH) + x) * STRIDE * SLAB_VECTORS * sizeof(vec);
}

/* Vector k of the patch that starts `offset` bytes into the staged block. */
INLINE vec *patch_vector(void *staged, uint32_t offset, int k) {
    vec *corner = OPAQUE((vec *)((char *)staged + offset));
    return corner + k / (SIZE * SLAB_VECTORS) * REACH(BLOCK_WIDTH) * SLAB_VECTORS +
           k % (SIZE * SLAB_VECTORS);
}

INLINE int64_t block_top(int64_t block) {
    return block / BLOCKS_X * BLOCK_HEIGHT * POOL * STRIDE - PAD;
}

INLINE int64_t block_left(int64_t block) {
    return block % BLOCKS_X * BLOCK_WIDTH * POOL * STRIDE - PAD;
}

/* The pixels of the image under the block whose corner is at `top` and `left`. */
#define EACH_PIXEL_INSIDE(y, x, top, left)                                                  \
    ROLLED for (int64_t y = MAX(top, 0); y < MIN(top + REACH(BLOCK_HEIGHT), HEIGHT); y++) \
        ROLLED for (int64_t x = MAX(left, 0); x < MIN(left + REACH(BLOCK_WIDTH), WIDTH); x++)

/* A block's slabs must be staged in order, as the first leaves its padding for the rest. Where an
 * image is one block, the first image of a call does so too. */
static void stage_block(staged_block staged, const real *image, int64_t block, int64_t slab, int first_image) {
    int64_t top = block_top(block), left = block_left(block);
    if (slab == 0 && (BLOCKS > 1 || first_image)) memset(staged, 0, sizeof(staged_block));
    EACH_PIXEL_INSIDE(y, x, top, left)
        UNROLL for (int v = 0; v < SLAB_VECTORS; v++)
            staged[y - top][x - left][v] =
                load_within(image + (y * WIDTH + x) * CHANNELS, slab * SLAB_VECTORS + v, CHANNELS);
}

static void add_block(real *image, staged_block staged, int64_t block, int64_t slab) {
    int64_t top = block_top(block), left = block_left(block);
    EACH_PIXEL_INSIDE(y, x, top, left)
        UNROLL for (int v = 0; v < SLAB_VECTORS; v++) {
            real *pixel = image + (y * WIDTH + x) * CHANNELS;
            int64_t index = slab * SLAB_VECTORS + v;
            store_within(pixel, index, CHANNELS,
                         load_within(pixel, index, CHANNELS) + staged[y - top][x - left][v]);
        }
}

INLINE uint32_t corner_of(uint32_t patch) { return patch / (SLAB_VECTORS * sizeof(vec)); }
