/* For kernels that read their sizes from the call, so that one build serves every node. */
#pragma once
#include "vector.h"

/* A node's constant that depends on its sizes. `Library.constant` calls it. */
#define SIZED_CONSTANT(name) int64_t name##_of(const sizes *size)

/* The first `count` lanes, or all if it is more. The others read as zero. */
INLINE vec load_first(const real *from, int64_t count) {
    if (count >= LANES) return load(from);
#ifdef MASKED
    return MASKED(load)(from, ZERO, (1u << count) - 1);
#else
    vec value = ZERO;
    ROLLED EACH(i, count) value[i] = from[i];
    return value;
#endif
}

INLINE void store_first(real *to, int64_t count, vec value) {
    if (count >= LANES) return store(to, value);
#ifdef MASKED
    MASKED(store)(to, value, (1u << count) - 1);
#else
    ROLLED EACH(i, count) to[i] = value[i];
#endif
}

/* `at` is the start of each vector of a row of `length` reals. */
#define EACH_VECTOR_AT(at, length) ROLLED for (int64_t at = 0; at < (length); at += LANES)

INLINE real dot(const real *left, const real *right, int64_t length) {
    enum { CHAINS = 4 };
    vec sum[CHAINS] = {{0}};
    int64_t at = 0;
    ROLLED for (; at + CHAINS * LANES <= length; at += CHAINS * LANES)
        UNROLL EACH(k, CHAINS) sum[k] += load(left + at + k * LANES) * load(right + at + k * LANES);
    ROLLED for (; at < length; at += LANES) sum[0] += load_first(left + at, length - at) * load_first(right + at, length - at);
    return sum_lanes((sum[0] + sum[1]) + (sum[2] + sum[3]));
}

/* sum += share * values */
INLINE void add_scaled(real *sum, real share, const real *values, int64_t length) {
    EACH_VECTOR_AT(at, length) {
        int64_t left = length - at;
        store_first(sum + at, left, load_first(sum + at, left) + share * load_first(values + at, left));
    }
}
