/* An activation of any size, whose `formula` gives its value and its slope. The slopes are saved, so a
 * derivative is one multiplication.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/activation.py. Test: tests/nn/test_every_layer.py. */
#include "any_size.h"

#ifdef TABLE
/* From backends/cpu/tabulating.py: by power, then by interval. It takes about half the formula's time. */
static const vec table[] = TABLE;

/* A polynomial is one long chain, so `count` vectors go through it side by side. */
enum { ABREAST = 4 };
#define EACH_ABREAST(k) UNROLL for (int k = 0; k < count; k++)

/* Each has at most so many `values`. */
INLINE void look_up(real *output, real *slopes, const real *input, int count, int64_t values) {
    enum { DEGREE = sizeof table / sizeof *table - 1 };
    const real rounder = 0x1.8p23f, end = (LANES - 1) / DENSITY; /* adding the first leaves the interval in the low bits */
    ivec x[ABREAST], interval[ABREAST];
    vec within[ABREAST], tail[ABREAST], rise[ABREAST];
    EACH_ABREAST(k) {
        x[k] = (ivec)load_first(input + k * LANES, values);
        vec size = (vec)(x[k] & INT32_MAX);
        size = blend(size > end, splat(end), size); /* a NaN stays */
        const vec shifted = size * DENSITY + rounder;
        interval[k] = (ivec)shifted, within[k] = size * DENSITY - (shifted - rounder);
        tail[k] = permute(table[DEGREE], interval[k]);
    }
    UNROLL for (int power = DEGREE - 1; power >= 0; power--) EACH_ABREAST(k) {
        rise[k] = power == DEGREE - 1 ? tail[k] : rise[k] * within[k] + tail[k];
        tail[k] = tail[k] * within[k] + permute(table[power], interval[k]);
    }
    EACH_ABREAST(k) {
        store_first(output + k * LANES, values, tail[k] + (vec)(x[k] & ~(x[k] >> 31)));
        if (slopes) store_first(slopes + k * LANES, values, 0.5f + (vec)((ivec)(0.5f + rise[k] * DENSITY) ^ (x[k] & INT32_MIN)));
    }
}

INLINE void apply(real *output, real *restrict slopes, const real *input, int64_t count) {
    int64_t at = 0;
    for (; at + ABREAST * LANES <= count; at += ABREAST * LANES)
        if (slopes)
            look_up(output + at, slopes + at, input + at, ABREAST, LANES);
        else
            look_up(output + at, 0, input + at, ABREAST, LANES);
    for (; at < count; at += LANES) look_up(output + at, slopes ? slopes + at : 0, input + at, 1, count - at);
}
#else
/* The output may be the input. The slopes may be null. */
INLINE void apply(real *output, real *restrict slopes, const real *input, int64_t count) {
    if (slopes) {
        EACH(i, count) formula(output + i, slopes + i, input[i]);
    } else {
        EACH(i, count) {
            real unused;
            formula(output + i, &unused, input[i]);
        }
    }
}
#endif

/* For the node before it, which calls this on each piece of its result. */
activation activate_in_place;
void activate_in_place(real *values, real *slopes, int64_t count) { apply(values, slopes, values, count); }

/* An image at a time, so that which values fall behind the last vector does not depend on the others. */
KERNEL(node_forward) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    real *restrict output = job->node_forward.result, *restrict slopes = job->node_forward.saved;
    const real *restrict input = job->node_forward.first;
    EACH(i, job->images) apply(output + i * outputs, slopes ? slopes + i * outputs : 0, input + i * outputs, outputs);
    return job->images * outputs;
}

static int64_t by_slopes(const call *job, real *restrict result, const real *restrict slopes,
                         const real *restrict values) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    EACH_ROW(row) {
        const real *own = slopes + row / job->option * outputs;
        EACH(i, outputs) result[row * outputs + i] = own[i] * values[row * outputs + i];
    }
    return job->images * job->option * outputs;
}

KERNEL(node_tangent) {
    return by_slopes(job, job->node_tangent.result, job->node_tangent.second, job->node_tangent.moved);
}

KERNEL(node_transpose) {
    return by_slopes(job, job->node_transpose.result, job->node_transpose.second, job->node_transpose.cotangent);
}
