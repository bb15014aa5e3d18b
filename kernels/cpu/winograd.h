/* Winograd's F(SQUARE x SQUARE, 3x3) for filters at stride 1, with SQUARE 2 or 4 (Lavin and Gray
 * 2016). A square of results takes SPAN x SPAN multiplications, one in each plane: 16 where the
 * direct way has 36, or 36 for 144.
 *
 * With a SQUARE of 2 each result depends on its own inputs alone, so ties stay exact, as pooling
 * needs them. With 4 they are exact to rounding only. */
#pragma once
#include "convolve.h"

#define SPAN (SQUARE + 2)
#define PLANES (SPAN * SPAN)

/* Each transform along one axis: the paper's B^T, G and A^T, and the transposes of the last two. */
#if SQUARE == 2
INLINE void spread_pixels(vec *out, const vec *d) {
    out[0] = d[0] - d[2], out[1] = d[1] + d[2], out[2] = d[2] - d[1], out[3] = d[1] - d[3];
}

INLINE void spread_taps(vec *out, const vec *g) {
    out[0] = g[0], out[3] = g[2];
    out[1] = (g[0] + g[2] + g[1]) * (real)0.5, out[2] = (g[0] + g[2] - g[1]) * (real)0.5;
}

INLINE void gather_results(vec *out, const vec *m) {
    out[0] = m[0] + m[1] + m[2], out[1] = m[1] - m[2] - m[3];
}

INLINE void gather_taps(vec *out, const vec *m) {
    vec sum = (m[1] + m[2]) * (real)0.5;
    out[0] = m[0] + sum, out[1] = (m[1] - m[2]) * (real)0.5, out[2] = sum + m[3];
}

INLINE void spread_results(vec *out, const vec *r) {
    out[0] = r[0], out[1] = r[0] + r[1], out[2] = r[0] - r[1], out[3] = -r[1];
}
#else
/* The polynomials are taken at 0, at plus and minus NEAR and FAR, and at infinity. These points
 * round half as much as the paper's 1 and 2 do. */
#define NEAR ((real)0.75)
#define FAR ((real)1.5)
#define NEAR2 (NEAR * NEAR)
#define FAR2 (FAR * FAR)
#define ZERO_SCALE (1 / (NEAR2 * FAR2))
#define NEAR_SCALE (1 / (2 * NEAR2 * (NEAR2 - FAR2)))
#define FAR_SCALE (1 / (2 * FAR2 * (FAR2 - NEAR2)))

INLINE void spread_pixels(vec *out, const vec *d) {
    vec a = d[4] - FAR2 * d[2], b = d[3] - FAR2 * d[1], c = d[4] - NEAR2 * d[2], e = d[3] - NEAR2 * d[1];
    out[0] = a - NEAR2 * (d[2] - FAR2 * d[0]), out[5] = (d[5] - FAR2 * d[3]) - NEAR2 * b;
    out[1] = a + NEAR * b, out[2] = a - NEAR * b;
    out[3] = c + FAR * e, out[4] = c - FAR * e;
}

INLINE void spread_taps(vec *out, const vec *g) {
    vec a = NEAR_SCALE * (g[0] + NEAR2 * g[2]), c = FAR_SCALE * (g[0] + FAR2 * g[2]);
    out[0] = ZERO_SCALE * g[0], out[5] = g[2];
    out[1] = a + NEAR_SCALE * NEAR * g[1], out[2] = a - NEAR_SCALE * NEAR * g[1];
    out[3] = c + FAR_SCALE * FAR * g[1], out[4] = c - FAR_SCALE * FAR * g[1];
}

INLINE void gather_results(vec *out, const vec *m) {
    vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], e = m[3] - m[4];
    out[0] = m[0] + a + c, out[1] = NEAR * b + FAR * e;
    out[2] = NEAR2 * a + FAR2 * c, out[3] = m[5] + NEAR2 * NEAR * b + FAR2 * FAR * e;
}

INLINE void gather_taps(vec *out, const vec *m) {
    vec a = m[1] + m[2], c = m[3] + m[4];
    out[0] = ZERO_SCALE * m[0] + NEAR_SCALE * a + FAR_SCALE * c;
    out[1] = NEAR_SCALE * NEAR * (m[1] - m[2]) + FAR_SCALE * FAR * (m[3] - m[4]);
    out[2] = m[5] + NEAR_SCALE * NEAR2 * a + FAR_SCALE * FAR2 * c;
}

INLINE void spread_results(vec *out, const vec *r) {
    vec a = r[0] + NEAR2 * r[2], b = r[1] + NEAR2 * r[3], c = r[0] + FAR2 * r[2], e = r[1] + FAR2 * r[3];
    out[0] = r[0], out[5] = r[3];
    out[1] = a + NEAR * b, out[2] = a - NEAR * b;
    out[3] = c + FAR * e, out[4] = c - FAR * e;
}
#endif

/* Applies a transform from `from` to `to` values along both axes. READ is an expression, and WRITE a
 * statement about `value`; both may use the row y and the column x. */
#define TRANSFORM(transform, from, to, READ, WRITE)                     \
    do {                                                                \
        vec half[to][from], line[from], found[to];                      \
        UNROLL for (int x = 0; x < from; x++) {                         \
            UNROLL for (int y = 0; y < from; y++) line[y] = READ;       \
            transform(found, line);                                     \
            UNROLL for (int y = 0; y < to; y++) half[y][x] = found[y];  \
        }                                                               \
        UNROLL for (int y = 0; y < to; y++) {                           \
            transform(found, half[y]);                                  \
            UNROLL for (int x = 0; x < to; x++) {                       \
                vec value = found[x];                                   \
                WRITE;                                                  \
            }                                                           \
        }                                                               \
    } while (0)

#define SQUARES_X CEIL_DIV(DIRECTION == TRANSPOSE ? WIDTH : OUT_WIDTH * POOL, SQUARE)
#define SQUARES \
    ((int64_t)SQUARES_X * CEIL_DIV(DIRECTION == TRANSPOSE ? HEIGHT : OUT_HEIGHT * POOL, SQUARE))

typedef struct {
    int64_t image, top, left;
} square;

INLINE square square_at(uint64_t index) {
    return (square){index / SQUARES, index % SQUARES / SQUARES_X * SQUARE, index % SQUARES_X * SQUARE};
}

/* A transform would wait for each load that comes from memory. So with FETCHES the next squares are
 * fetched while the planes are multiplied, a strip at a time. A strip is one row of a square. */
INLINE square strip_at(int64_t first_square, uint64_t strip) {
    square at = square_at(first_square + strip / SQUARE);
    at.top += strip % SQUARE;
    return at;
}

/* Spreads so many strips evenly over so many steps. */
typedef struct {
    int64_t steps, strips, step, strip;
} pace;

#define EACH_DUE(name, pace) \
    for (int64_t name = (pace.step++, pace.strip); name * pace.steps < pace.step * pace.strips; name = ++pace.strip)

/* Of each pixel it takes `bytes`. A strip that passes an edge does no harm. */
INLINE void fetch_pixels(uintptr_t images, int64_t first, int64_t count, int64_t pixel_bytes, int64_t bytes) {
    uintptr_t address = images + first * pixel_bytes;
    if (bytes == pixel_bytes) return fetch(address, count * bytes);
    for (int64_t x = 0; x < count; x++) fetch(address + x * pixel_bytes, bytes);
}

/* The pixels under a strip that no earlier square has read. */
INLINE void fetch_input(const real *input, square at, int64_t channel, int64_t channels) {
    int64_t first = (at.image * HEIGHT + at.top + 2 - PAD) * WIDTH + at.left + 2 - PAD;
    fetch_pixels((uintptr_t)(input + channel), first, SQUARE, CHANNELS * REAL_BYTES, channels * REAL_BYTES);
}

/* Responses or choices, as the `size` of a value says, `shift` positions down and across. */
INLINE void fetch_output(const void *output, int64_t size, square at, int64_t shift, int64_t filter,
                         int64_t filters) {
    int64_t first = (at.image * OUT_HEIGHT + (at.top + shift) / POOL) * OUT_WIDTH + (at.left + shift) / POOL;
    if (at.top % POOL == 0)
        fetch_pixels((uintptr_t)output + filter * size, first, SQUARE / POOL, FILTERS * size, filters * size);
}

/* Vectors `first` to `end` of the input under a square, into planes that lie `stride` apart. */
INLINE void spread_input(vec *planes, int64_t stride, const real *input, square at, int64_t first,
                         int64_t end) {
    int64_t top = at.top - PAD, left = at.left - PAD;
    const real *corner = input + at.image * INPUTS + (top * WIDTH + left) * CHANNELS;
    if (inside(top, left) && inside(top + SPAN - 1, left + SPAN - 1)) {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN, input_at(ANCHORED(corner, v), y, x, v),
                      planes[(y * SPAN + x) * stride] = value);
    } else {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN,
                      inside(top + y, left + x) ? input_at(ANCHORED(corner, v), y, x, v) : ZERO,
                      planes[(y * SPAN + x) * stride] = value);
    }
}
