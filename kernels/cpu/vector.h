/* Portable vectors, on the extensions that GCC and Clang share.
 * The build defines REAL_BYTES (4 or 8) and LANES (reals in a vector register). */
#pragma once
#include <string.h>

#include "call.h"

#if REAL_BYTES == 4
typedef float real;
typedef int32_t lane_int;
#else
typedef double real;
typedef int64_t lane_int;
#endif

/* Aligned as scalars are, so that any address may be read as a vector. */
typedef real vec __attribute__((vector_size(LANES * REAL_BYTES), aligned(REAL_BYTES)));
typedef lane_int ivec __attribute__((vector_size(LANES * REAL_BYTES), aligned(REAL_BYTES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#define CEIL_DIV(a, b) (((a) + (b) - 1) / (b))
#define ROUND_UP(a, b) (CEIL_DIV(a, b) * (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define ZERO ((vec){0})

INLINE vec load(const real *from) { return *(const vec *)from; }
INLINE void store(real *to, vec value) { *(vec *)to = value; }
INLINE vec splat(real value) { return value - ZERO; }

/* Vector `index` of a row of `length` reals; lanes past the row's end read as zero. */
INLINE vec load_within(const real *row, int64_t index, int64_t length) {
    if (index < length / LANES) return load(row + index * LANES);
    vec value = ZERO;
    if (index == length / LANES) memcpy(&value, row + index * LANES, length % LANES * REAL_BYTES);
    return value;
}

INLINE void store_within(real *row, int64_t index, int64_t length, vec value) {
    if (index < length / LANES)
        store(row + index * LANES, value);
    else if (index == length / LANES)
        memcpy(row + index * LANES, &value, length % LANES * REAL_BYTES);
}

INLINE ivec blend_int(ivec mask, ivec yes, ivec no) { return (mask & yes) | (~mask & no); }
INLINE vec blend(ivec mask, vec yes, vec no) { return (vec)blend_int(mask, (ivec)yes, (ivec)no); }

/* result[i] = table[index[i] mod LANES] */
INLINE vec permute(vec table, ivec index) {
#if !defined(__clang__)
    return __builtin_shuffle(table, index);
#elif defined(__AVX512F__) && REAL_BYTES == 4
    return __builtin_ia32_permvarsf512(table, index);
#elif defined(__AVX2__) && REAL_BYTES == 4
    return __builtin_ia32_permvarsf256(table, index);
#else
    vec result;
    UNROLL for (int i = 0; i < LANES; i++) result[i] = table[index[i] & (LANES - 1)];
    return result;
#endif
}

#define EVERY_OTHER_2(first) first, first + 2
#define EVERY_OTHER_4(first) EVERY_OTHER_2(first), EVERY_OTHER_2(first + 4)
#define EVERY_OTHER_8(first) EVERY_OTHER_4(first), EVERY_OTHER_4(first + 8)
#define EVERY_OTHER_16(first) EVERY_OTHER_8(first), EVERY_OTHER_8(first + 16)
#define PASTE_(a, b) a##b
#define PASTE(a, b) PASTE_(a, b)
#define EVERY_OTHER(first) PASTE(EVERY_OTHER_, LANES)(first)
#ifdef __clang__
#define DEINTERLEAVE(a, b, first) __builtin_shufflevector(a, b, EVERY_OTHER(first))
#else
#define DEINTERLEAVE(a, b, first) __builtin_shuffle(a, b, (ivec){EVERY_OTHER(first)})
#endif

/* The sums of neighbouring lanes: those of `a`, then those of `b`. */
INLINE vec add_pairs(vec a, vec b) { return DEINTERLEAVE(a, b, 0) + DEINTERLEAVE(a, b, 1); }

INLINE real sum_lanes(vec value) {
    UNROLL for (int width = LANES; width > 1; width /= 2) value = add_pairs(value, value);
    return value[0];
}

/* result[i] = sum_lanes(rows[i]) for LANES rows, in a quarter of the shuffles. */
INLINE vec sum_each(const vec *rows) {
    vec level[LANES / 2];
    UNROLL for (int i = 0; i < LANES / 2; i++) level[i] = add_pairs(rows[2 * i], rows[2 * i + 1]);
    UNROLL for (int count = LANES / 4; count > 0; count /= 2)
        UNROLL for (int i = 0; i < count; i++) level[i] = add_pairs(level[2 * i], level[2 * i + 1]);
    return level[0];
}
