/* Winograd's F(SQUARE x SQUARE, 3x3) for filters at stride 1, with SQUARE from 2 to 7 (Lavin and Gray
 * 2016). A square of results takes SPAN x SPAN multiplications, one in each plane: 16 where the
 * direct way has 36, 36 for 144, or 64 for 324. 2x2 filters may go forward so too, with a SQUARE of 4 or more.
 *
 * With a SQUARE of 2 each result depends on its own inputs alone, so ties stay exact, as pooling
 * needs them. With more they are exact to rounding only. */
#pragma once
#include "convolve.h"

#define SPAN (SQUARE + SIZE - 1)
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
/* The polynomials are taken at plus and minus each of the `points`, at infinity, and with an even SPAN at
 * 0. The planes come in that order, but 0's is first. These points round about the least: for a SPAN
 * of 6, half as much as the paper's 1 and 2. The compiler works out all the coefficients. */
enum { PAIRS = (SPAN - 1) / 2, AT_ZERO = SPAN % 2 == 0, NO_PAIR = -1 };
static const double points[][4] = {
    [5] = {0.375, 1.25}, {0.75, 1.5}, {0.25, 0.875, 1.75}, {0.5, 1, 2}, {0.25, 0.6875, 1.125, 2.25}};

#define EACH_PAIR(pair) UNROLL for (int pair = 0; pair < PAIRS; pair++)
#define PLUS(pair) (AT_ZERO + 2 * (pair))
#define MINUS(pair) (PLUS(pair) + 1)

INLINE double power_of(int pair, int exponent) {
    double product = 1;
    UNROLL for (int k = 0; k < SPAN; k++) product *= k < exponent ? points[SPAN][pair] : 1;
    return product;
}

/* Of s^power, in the product of s - point^2 over all pairs but one. */
INLINE double coefficient(int left_out, int power) {
    double found[PAIRS + 1] = {1};
    EACH_PAIR(pair) UNROLL for (int k = PAIRS; k >= 0; k--)
        if (pair != left_out) found[k] = (k ? found[k - 1] : 0) - power_of(pair, 2) * found[k];
    return found[power];
}

/* That product, with every other pixel in the place of the powers of s. */
INLINE vec applied(int left_out, const vec *d) {
    const int degree = left_out == NO_PAIR ? PAIRS : PAIRS - 1;
    vec sum = d[2 * degree];
    UNROLL for (int k = PAIRS - 1; k >= 0; k--) if (k < degree) sum += (real)coefficient(left_out, k) * d[2 * k];
    return sum;
}

/* Of a tap in a pair's planes. */
INLINE real share_of(int pair, int tap) {
    double divisor = 2 * power_of(pair, 1 + AT_ZERO);
    EACH_PAIR(other) if (other != pair) divisor *= power_of(pair, 2) - power_of(other, 2);
    return power_of(pair, tap) / divisor;
}
#define ZERO_SHARE ((real)(1 / coefficient(NO_PAIR, 0)))

INLINE void spread_pixels(vec *out, const vec *d) {
    if (AT_ZERO) out[0] = applied(NO_PAIR, d);
    out[SPAN - 1] = applied(NO_PAIR, d + AT_ZERO);
    EACH_PAIR(pair) {
        const real point = power_of(pair, 1);
        vec even = applied(pair, d + AT_ZERO + 1), odd = applied(pair, d + AT_ZERO);
        out[PLUS(pair)] = even + point * odd, out[MINUS(pair)] = AT_ZERO ? even - point * odd : point * odd - even;
    }
}

INLINE void spread_taps(vec *out, const vec *g) {
    if (AT_ZERO) out[0] = ZERO_SHARE * g[0];
    out[SPAN - 1] = g[SIZE - 1];
    EACH_PAIR(pair) {
        vec even = SIZE == 2 ? share_of(pair, 0) * g[0] : share_of(pair, 0) * g[0] + share_of(pair, 2) * g[SIZE - 1];
        out[PLUS(pair)] = even + share_of(pair, 1) * g[1], out[MINUS(pair)] = even - share_of(pair, 1) * g[1];
    }
}

/* Of a pair's planes, for an even or an odd power. */
INLINE vec paired(const vec *m, int pair, int power) {
    return power % 2 ? m[PLUS(pair)] - m[MINUS(pair)] : m[PLUS(pair)] + m[MINUS(pair)];
}

/* The sums start at -0, as adding to that costs nothing. */
INLINE void gather_results(vec *out, const vec *m) {
    UNROLL for (int k = 0; k < SQUARE; k++) {
        out[k] = k == SQUARE - 1 ? m[SPAN - 1] : k == 0 && AT_ZERO ? m[0] : -ZERO;
        EACH_PAIR(pair) out[k] += (real)power_of(pair, k) * paired(m, pair, k);
    }
}

INLINE void gather_taps(vec *out, const vec *m) {
    UNROLL for (int k = 0; k < 3; k++) {
        out[k] = k == 2 ? m[SPAN - 1] : k == 0 && AT_ZERO ? ZERO_SHARE * m[0] : -ZERO;
        EACH_PAIR(pair) out[k] += share_of(pair, k) * paired(m, pair, k);
    }
}

INLINE void spread_results(vec *out, const vec *r) {
    if (AT_ZERO) out[0] = r[0];
    out[SPAN - 1] = r[SQUARE - 1];
    EACH_PAIR(pair) {
        const real point = power_of(pair, 1);
        vec parts[2] = {r[0], r[1]};
        UNROLL for (int k = 2; k < SQUARE; k++) parts[k % 2] += (real)power_of(pair, k - k % 2) * r[k];
        out[PLUS(pair)] = parts[0] + point * parts[1], out[MINUS(pair)] = parts[0] - point * parts[1];
    }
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
    int64_t first = (at.image * HEIGHT + at.top + SIZE - 1 - PAD) * WIDTH + at.left + SIZE - 1 - PAD;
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
