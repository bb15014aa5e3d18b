/* An activation, whose `formula` gives its value and its slope. The slopes are saved, so a
 * derivative is one multiplication.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/activation.py. Test: tests/nn/test_every_layer.py. */
#include "plain_node.h"

KERNEL(node_forward) {
    const real *restrict input = job->node_forward.first;
    real *restrict output = job->node_forward.result, *restrict slopes = job->node_forward.saved;
    int64_t count = job->images * OUTPUTS;
    if (slopes) {
        EACH(i, count) formula(output + i, slopes + i, input[i]);
    } else {
        EACH(i, count) {
            real unused;
            formula(output + i, &unused, input[i]);
        }
    }
    return count;
}

INLINE int64_t by_slopes(const call *job, real *restrict result, const real *restrict slopes,
                         const real *restrict values) {
    EACH_ROW(row) {
        const real *own = slopes + row / job->option * OUTPUTS;
        EACH(i, OUTPUTS) result[row * OUTPUTS + i] = own[i] * values[row * OUTPUTS + i];
    }
    return job->images * job->option * OUTPUTS;
}

KERNEL(node_tangent) {
    return by_slopes(job, job->node_tangent.result, job->node_tangent.second, job->node_tangent.moved);
}

KERNEL(node_transpose) {
    return by_slopes(job, job->node_transpose.result, job->node_transpose.second, job->node_transpose.cotangent);
}
