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

/* The row-major place of the maximum in its pooling window, or DEAD where ReLU cut it off. */
typedef int16_t choice_t;
typedef choice_t choice_vec __attribute__((vector_size(LANES * sizeof(choice_t))));
enum { DEAD = -1 };

/* From elementwise.c. It replaces the values, and writes their slopes unless that is null. */
typedef void activation(real *values, real *slopes, int64_t count);

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#define CEIL_DIV(a, b) (((a) + (b) - 1) / (b))
#define ROUND_UP(a, b) (CEIL_DIV(a, b) * (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define EACH(i, count) for (int64_t i = 0; i < (count); i++)
#define EACH_ROW(row) EACH(row, job->images * job->option)

#define CACHE_LINE 64
#define ZERO ((vec){0})

/* For the node after this one, if the call has its function. The slopes may be null. */
INLINE void activate_span(const call *job, real *values, real *slopes, int64_t start, int64_t end) {
    activation *function = (activation *)job->size->activation;
    if (function) function(values + start, slopes ? slopes + start : 0, end - start);
}

INLINE vec load(const real *from) { return *(const vec *)from; }
INLINE void store(real *to, vec value) { *(vec *)to = value; }
INLINE vec splat(real value) { return value - ZERO; }

/* Asks for so many bytes to be brought to the second-level cache. They need not exist. */
INLINE void fetch(uintptr_t address, int64_t bytes) {
    _Pragma("GCC unroll 8") for (int64_t at = 0; at < bytes; at += CACHE_LINE)
        __builtin_prefetch((const void *)(address + at), 0, 2);
}

/* Part of a vector that is copied through memory stalls the load behind it. A sanitizer would not see these. */
#if defined(__AVX512F__) && LANES * REAL_BYTES == 64 && !defined(__SANITIZE_ADDRESS__)
#if REAL_BYTES == 4
#define MASKED(verb) __builtin_ia32_##verb##ups512_mask
#else
#define MASKED(verb) __builtin_ia32_##verb##upd512_mask
#endif
#endif

/* Vector `index` of a row of `length` reals; lanes past the row's end read as zero. */
INLINE vec load_within(const real *row, int64_t index, int64_t length) {
    if (index < length / LANES) return load(row + index * LANES);
    vec value = ZERO;
#ifdef MASKED
    if (index == length / LANES) value = MASKED(load)(row + index * LANES, ZERO, (1u << length % LANES) - 1);
#else
    if (index == length / LANES) memcpy(&value, row + index * LANES, length % LANES * REAL_BYTES);
#endif
    return value;
}

INLINE void store_within(real *row, int64_t index, int64_t length, vec value) {
    if (index < length / LANES)
        store(row + index * LANES, value);
    else if (index == length / LANES)
#ifdef MASKED
        MASKED(store)(row + index * LANES, value, (1u << length % LANES) - 1);
#else
        memcpy(row + index * LANES, &value, length % LANES * REAL_BYTES);
#endif
}

/* The same for a vector that starts within the row, which spares the test if none can overhang. */
INLINE vec load_part(const real *row, int64_t index, int64_t length) {
    return length % LANES ? load_within(row, index, length) : load(row + index * LANES);
}

INLINE void store_part(real *row, int64_t index, int64_t length, vec value) {
    if (length % LANES)
        store_within(row, index, length, value);
    else
        store(row + index * LANES, value);
}

/* Hides where an address or an index comes from, so that those near it are taken as it plus a
 * constant. The compiler would else index them, which issues slower, or keep dozens on the stack. */
#define OPAQUE(value) ({ __typeof__((value) + 0) hidden = (value); __asm__("" : "+r"(hidden)); hidden; })
/* The same in a loop over the vectors `v` of the rows near `row`. */
#define ANCHORED(row, v) (OPAQUE((row) + (v) * LANES) - (v) * LANES)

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

#define EACH_2(F, i, odd) F((i), odd), F((i + 1), odd)
#define EACH_4(F, i, odd) EACH_2(F, i, odd), EACH_2(F, i + 2, odd)
#define EACH_8(F, i, odd) EACH_4(F, i, odd), EACH_4(F, i + 4, odd)
#define EACH_16(F, i, odd) EACH_8(F, i, odd), EACH_8(F, i + 8, odd)
#define PASTE_(a, b) a##b
#define PASTE(a, b) PASTE_(a, b)
#ifdef __clang__
#define SHUFFLE(a, b, F, odd) __builtin_shufflevector(a, b, PASTE(EACH_, LANES)(F, 0, odd))
#else
#define SHUFFLE(a, b, F, odd) __builtin_shuffle(a, b, (ivec){PASTE(EACH_, LANES)(F, 0, odd)})
#endif

#if REAL_BYTES == 4 && (defined(__AVX2__) && LANES == 8 || defined(__AVX512F__) && LANES == 16)
#define HAS_PERMUTE_FOUR
#define OF_FOUR(i, odd) i % 4
/* result[i] = table[index[i] mod 4]. Its load is short, and so need not straddle two cache lines. */
INLINE vec permute_four(const real *table, ivec index) {
    typedef real four __attribute__((vector_size(16), aligned(4)));
    const four *values = (const four *)table;
#ifdef __clang__
    vec repeated = SHUFFLE(*values, *values, OF_FOUR, 0);
#elif LANES == 16
    vec repeated = __builtin_ia32_broadcastf32x4_512(*values, ZERO, -1);
#else
    vec repeated = __builtin_ia32_vbroadcastf128_ps256(values);
#endif
#if LANES == 16
    return permute(repeated, index);
#else
    return __builtin_ia32_vpermilvarps256(repeated, index);
#endif
}
#endif

#define PARTNER(i, distance) (((i) ^ (distance)) % LANES)

INLINE real sum_lanes(vec value) {
    value += SHUFFLE(value, value, PARTNER, 1);
    if (LANES > 2) value += SHUFFLE(value, value, PARTNER, 2);
    if (LANES > 4) value += SHUFFLE(value, value, PARTNER, 4);
    if (LANES > 8) value += SHUFFLE(value, value, PARTNER, 8);
    return value[0];
}

#define ZIPPED(i, upper) ((i) % 2 * LANES + (upper) * LANES / 2 + (i) / 2)

/* Of a square of LANES rows. Zipping the two halves of the rows so often turns it over. */
INLINE void transpose(vec rows[LANES]) {
    UNROLL for (int zipped = 1; zipped < LANES; zipped *= 2) {
        vec old[LANES];
        memcpy(old, rows, sizeof old);
        UNROLL for (int k = 0; k < LANES / 2; k++) {
            rows[2 * k] = SHUFFLE(old[k], old[k + LANES / 2], ZIPPED, 0);
            rows[2 * k + 1] = SHUFFLE(old[k], old[k + LANES / 2], ZIPPED, 1);
        }
    }
}

INLINE int is_zero(vec value) { return sum_lanes(blend(value != ZERO, splat(1), ZERO)) == 0; }
