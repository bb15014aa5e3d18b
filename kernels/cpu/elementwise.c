/* An activation of any size, whose `formula` gives its value and its slope. The slopes are saved, so a
 * derivative is one multiplication.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/activation.py. Test: tests/nn/test_every_layer.py. */
#include "any_size.h"

#ifdef TABLE
/* From backends/cpu/tabulating.py: by power, then by interval. It takes under half the formula's time. */
static const vec table[] = TABLE;

INLINE vec looked_up(vec *slope, vec x) {
    enum { DEGREE = sizeof table / sizeof *table - 1 };
    const real rounder = 0x1.8p23f, end = (LANES - 1) / DENSITY; /* adding the first leaves the interval in the low bits */
    vec size = (vec)((ivec)x & INT32_MAX);
    size = blend(size > end, splat(end), size);
    const vec shifted = size * DENSITY + rounder, within = size * DENSITY - (shifted - rounder);
    vec rise = permute(table[DEGREE], (ivec)shifted), tail = rise * within + permute(table[DEGREE - 1], (ivec)shifted);
    UNROLL for (int power = DEGREE - 2; power >= 0; power--) {
        rise = rise * within + tail;
        tail = tail * within + permute(table[power], (ivec)shifted);
    }
    *slope = blend(x > 0, 1 + rise * DENSITY, rise * -DENSITY);
    return blend(x > 0, x + tail, tail);
}

INLINE void apply(real *output, real *restrict slopes, const real *input, int64_t count) {
    int64_t at = 0;
    vec slope;
    if (slopes)
        for (; at + LANES <= count; at += LANES) store(output + at, looked_up(&slope, load(input + at))), store(slopes + at, slope);
    else
        for (; at + LANES <= count; at += LANES) store(output + at, looked_up(&slope, load(input + at)));
    if (at == count) return;
    store_first(output + at, count - at, looked_up(&slope, load_first(input + at, count - at)));
    if (slopes) store_first(slopes + at, count - at, slope);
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
