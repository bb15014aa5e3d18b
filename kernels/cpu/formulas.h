/* The functions that gpunewton/support/formulas.py may call on a `real`.
 *
 * A call of the C library would keep a loop from being vectorised, so for floats they are written
 * out, to an absolute error of a few units in the last place of 1; exp's error is relative. */
#pragma once
#include <math.h>

#include "vector.h"

#if REAL_BYTES == 8
#define sqrt_real sqrt
#define exp_real exp
#define tanh_real tanh
#define erf_real erf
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
#endif
