/* Patches are copied a group at a time, and only a stretch of their depth, so they stay in cache. */
#pragma once
#include "layer.h"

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
