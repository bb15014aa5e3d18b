/* One layer's geometry. The build defines HEIGHT, WIDTH, CHANNELS, FILTERS, SIZE, STRIDE, PAD,
 * POOL, OUT_HEIGHT, OUT_WIDTH and RELU, and the tile sizes of backends/cpu/tiling.py.
 *
 * Activations are (images, height, width, channels), unpadded. A pooling choice is the row-major
 * place of the maximum in its window, or DEAD where ReLU cut it off. */
#pragma once
#include "vector.h"

typedef int16_t choice_t;
enum { DEAD = -1 };

#define INPUTS ((int64_t)HEIGHT * WIDTH * CHANNELS)
#define WINDOWS ((int64_t)OUT_HEIGHT * OUT_WIDTH)
#define OUTPUTS (WINDOWS * FILTERS)
#define CHANNEL_VECTORS CEIL_DIV(CHANNELS, LANES)
#define TAPS (SIZE * SIZE)
#define DEPTH ((int64_t)TAPS * CHANNELS)

/* The input pixels, along one axis, that `windows` neighbouring pooling windows read. */
#define REACH(windows) (((windows) * POOL - 1) * STRIDE + SIZE)

INLINE int inside(int64_t y, int64_t x) { return y >= 0 && y < HEIGHT && x >= 0 && x < WIDTH; }

/* The top left `height` x `width` pixels of the zero-padded image. */
INLINE void pad_image(real *padded, int64_t height, int64_t width, const real *image) {
    memset(padded, 0, height * width * CHANNELS * REAL_BYTES);
    if (width <= PAD) return;
    for (int64_t y = PAD; y < MIN(height, PAD + HEIGHT); y++)
        memcpy(padded + (y * width + PAD) * CHANNELS, image + (y - PAD) * WIDTH * CHANNELS,
               MIN(WIDTH, width - PAD) * CHANNELS * REAL_BYTES);
}

#ifdef JACOBIAN_ROWS
/* How many classes the Jacobian's tile that starts at `first` has: a constant, if all are full. */
INLINE int64_t classes_from(int64_t first) {
    return CLASSES % JACOBIAN_ROWS ? MIN(JACOBIAN_ROWS, CLASSES - first) : JACOBIAN_ROWS;
}
#endif
