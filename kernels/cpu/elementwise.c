/* An activation of any size, whose `formula` gives its value and its slope. The slopes are saved, so a
 * derivative is one multiplication.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/activation.py. Test: tests/nn/test_every_layer.py. */
#include "vector.h"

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

/* For the convolution before it, which calls this on each piece of its result. */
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
