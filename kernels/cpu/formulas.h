/* The functions that gpunewton/support/formulas.py may call on a `real`.
 *
 * A call of the C library would keep a loop from being vectorised, so for floats they are written
 * out, to an absolute error of a few units in the last place of 1; the errors of exp and log1p are relative. */
#pragma once
#include <math.h>

#include "vector.h"

#if REAL_BYTES == 8
#define sqrt_real sqrt
#define exp_real exp
#define tanh_real tanh
#define erf_real erf
#define log1p_real log1p
#define sin_real sin
#define cos_real cos
#else
#define sqrt_real sqrtf

/* 2^n exp(r), with |r| at most ln(2) / 2, by Taylor's series. It stops short of 0 and infinity. */
INLINE float exp_real(float x) {
    const float rounder = 0x1.8p23f; /* adding it leaves the nearest integer in the low bits */
    const float ln2_high = 0x1.62e4p-1f, ln2_low = 0x1.7f7d1cp-20f;
    x = x < -87 ? -87 : x;
    x = x > 88 ? 88 : x;
    const float shifted = x * 1.44269504f + rounder;
    const float n = shifted - rounder;
    const float r = x - n * ln2_high - n * ln2_low;
    const float tail = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
    const float series = 1 + r * (1 + r * (1.0f / 2 + r * (1.0f / 6 + r * tail)));
    uint32_t bits;
    float power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 127) << 23;
    memcpy(&power, &bits, sizeof power);
    return series * power;
}

/* Near zero the quotient would lose its digits, and the series has them. */
INLINE float tanh_real(float x) {
    const float square = x * x;
    const float series = x + x * square * (-1.0f / 3 + square * (2.0f / 15 - square * (17.0f / 315)));
    return square < 0.04f ? series : 1 - 2 / (exp_real(2 * x) + 1);
}

/* Abramowitz and Stegun's formula 7.1.26, whose error is at most 1.5e-7. */
INLINE float erf_real(float x) {
    const float t = 1 / (1 + 0.3275911f * fabsf(x));
    const float tail =
        t * (0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f))));
    return copysignf(1 - tail * exp_real(-x * x), x);
}

/* Of x from 0 to 1, as 2 atanh(x / (2 + x)). */
INLINE float log1p_real(float x) {
    const float z = x / (2 + x), s = z * z;
    const float tail = 2.0f / 7 + s * (2.0f / 9 + s * (2.0f / 11 + s * (2.0f / 13)));
    return z * (2 + s * (2.0f / 3 + s * (2.0f / 5 + s * tail)));
}

/* x = n pi + rest, and the sign is that of cos(n pi). In double, the rest is exact to a float's precision up to 1e9.
 * Far beyond that it is no more than bounded, but neighbouring floats then lie many periods apart. */
typedef struct {
    float rest, sign;
} half_turns;

INLINE half_turns in_half_turns(float x) {
    const double rounder = 0x1.8p52, pi_high = 0x1.921fb6p1, pi_low = -8.742278000372485e-8;
    const double shifted = x * 0.3183098861837907 + rounder, n = shifted - rounder;
    const float rest = x - n * pi_high - n * pi_low;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    return (half_turns){fabsf(rest) > 1.6f ? x - x : rest, (uint32_t)bits & 1 ? -1.0f : 1.0f};
}

INLINE float sin_real(float x) {
    const half_turns own = in_half_turns(x);
    const float r = own.rest, s = r * r;
    const float tail = 1.0f / 362880 - s * (1.0f / 39916800 - s * (1.0f / 6227020800));
    return own.sign * (r - r * s * (1.0f / 6 - s * (1.0f / 120 - s * (1.0f / 5040 - s * tail))));
}

INLINE float cos_real(float x) {
    const half_turns own = in_half_turns(x);
    const float s = own.rest * own.rest;
    const float tail = 1.0f / 40320 - s * (1.0f / 3628800 - s * (1.0f / 479001600));
    return own.sign * (1 - s * (1.0f / 2 - s * (1.0f / 24 - s * (1.0f / 720 - s * tail))));
}
#endif
