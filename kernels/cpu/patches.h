/* Patches are copied a group at a time, and only a stretch of their depth, so they stay in cache. */
#pragma once
#include "layer.h"

/* Along one axis, at any of the filter's positions. */
INLINE int tap_meets_side(int64_t tap, int64_t side, int64_t positions) {
    const int64_t first = tap < PAD ? CEIL_DIV(PAD - tap, STRIDE) : 0;
    return first < positions && first * STRIDE - PAD + tap < side;
}

/* On an image that is smaller than the filter, a tap may meet only padding. */
INLINE int tap_meets_image(int64_t tap) {
    return tap_meets_side(tap / SIZE, HEIGHT, OUT_HEIGHT * POOL) && tap_meets_side(tap % SIZE, WIDTH, OUT_WIDTH * POOL);
}

/* Whether values `first` to `end` are padding in every patch. */
INLINE int is_always_padding(int64_t first, int64_t end) {
    if (HEIGHT > PAD && WIDTH > PAD && OUT_HEIGHT * POOL > PAD && OUT_WIDTH * POOL > PAD) return 0; /* seldom worth a look */
    for (int64_t tap = first / CHANNELS; tap * CHANNELS < end; tap++)
        if (tap_meets_image(tap)) return 0;
    return 1;
}

/* Values `first` to `end` of the patch at one place of a window; windows count across images. */
INLINE void copy_patch(real *to, const real *input, uint64_t window, uint64_t place, int64_t first,
                       int64_t end) {
    enum { ROW = SIZE * CHANNELS };
    const real *image = input + window / WINDOWS * INPUTS;
    int64_t top = (window % WINDOWS / OUT_WIDTH * POOL + place / POOL) * STRIDE - PAD;
    int64_t left = (window % OUT_WIDTH * POOL + place % POOL) * STRIDE - PAD;
    if (!inside(top, left) || !inside(top + SIZE - 1, left + SIZE - 1)) {
        memset(to, 0, (end - first) * REAL_BYTES);
    } else if (end - first == DEPTH) { /* then all sizes are constants */
        for (int64_t ky = 0; ky < SIZE; ky++)
            memcpy(to + ky * ROW, image + ((top + ky) * WIDTH + left) * CHANNELS, ROW * REAL_BYTES);
        return;
    }
    for (int64_t ky = MAX(first / ROW, -top); ky * ROW < end && top + ky < HEIGHT; ky++) {
        int64_t from = MAX(first, ky * ROW + MAX(-left, 0) * CHANNELS);
        int64_t until = MIN(end, ky * ROW + MIN(SIZE, WIDTH - left) * CHANNELS);
        if (from < until)
            memcpy(to + (from - first), image + (((top + ky) * WIDTH + left) * CHANNELS + from - ky * ROW),
                   (until - from) * REAL_BYTES);
    }
}
