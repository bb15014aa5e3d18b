/* Winograd's F(SQUARE x SQUARE, 3x3) for filters at stride 1, with SQUARE 2 or 4 (Lavin and Gray
 * 2016). A square of results takes SPAN x SPAN multiplications, one in each plane: 16 where the
 * direct way has 36, or 36 for 144.
 *
 * With a SQUARE of 2 each result depends on its own inputs alone, so zeros and ties stay exact, as
 * choices need them. With 4 they are exact to rounding only. */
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
INLINE void spread_pixels(vec *out, const vec *d) {
    vec a = d[4] - 4 * d[2], b = d[3] - 4 * d[1], c = d[4] - d[2], e = d[3] - d[1];
    out[0] = 4 * d[0] - 5 * d[2] + d[4], out[1] = a + b, out[2] = a - b;
    out[3] = c + 2 * e, out[4] = c - 2 * e, out[5] = 4 * d[1] - 5 * d[3] + d[5];
}

INLINE void spread_taps(vec *out, const vec *g) {
    vec a = (g[0] + g[2]) * (real)(-1.0 / 6), b = g[1] * (real)(1.0 / 6);
    vec c = g[0] * (real)(1.0 / 24) + g[2] * (real)(1.0 / 6), e = g[1] * (real)(1.0 / 12);
    out[0] = g[0] * (real)0.25, out[1] = a - b, out[2] = a + b;
    out[3] = c + e, out[4] = c - e, out[5] = g[2];
}

INLINE void gather_results(vec *out, const vec *m) {
    vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], e = m[3] - m[4];
    out[0] = m[0] + a + c, out[1] = b + 2 * e, out[2] = a + 4 * c, out[3] = b + 8 * e + m[5];
}

INLINE void gather_taps(vec *out, const vec *m) {
    vec a = (m[1] + m[2]) * (real)(1.0 / 6), c = m[3] + m[4];
    out[0] = m[0] * (real)0.25 - a + c * (real)(1.0 / 24);
    out[1] = (m[2] - m[1]) * (real)(1.0 / 6) + (m[3] - m[4]) * (real)(1.0 / 12);
    out[2] = c * (real)(1.0 / 6) - a + m[5];
}

INLINE void spread_results(vec *out, const vec *r) {
    vec a = r[0] + r[2], b = r[1] + r[3], c = r[0] + 4 * r[2], e = 2 * r[1] + 8 * r[3];
    out[0] = r[0], out[1] = a + b, out[2] = a - b, out[3] = c + e, out[4] = c - e, out[5] = r[3];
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

/* Vectors `first` to `end` of the input under a square, into planes that lie `stride` apart. */
INLINE void spread_input(vec *planes, int64_t stride, const real *input, square at, int64_t first,
                         int64_t end) {
    const real *image = input + at.image * INPUTS;
    int64_t top = at.top - PAD, left = at.left - PAD;
    if (inside(top, left) && inside(top + SPAN - 1, left + SPAN - 1)) {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN, input_at(image, top + y, left + x, v),
                      planes[(y * SPAN + x) * stride] = value);
    } else {
        ROLLED for (int64_t v = first; v < end; v++, planes++)
            TRANSFORM(spread_pixels, SPAN, SPAN,
                      inside(top + y, left + x) ? input_at(image, top + y, left + x, v) : ZERO,
                      planes[(y * SPAN + x) * stride] = value);
    }
}
