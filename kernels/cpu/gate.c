/* An image times one value for each of its channels.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/gate.py. Test: tests/nn/test_every_layer.py. */
#include "plain_node.h"

/* result = images * gates + others * other_gates. A term with a null factor is left out. */
INLINE int64_t multiply(const call *job, real *result, const real *images, const real *gates, const real *others,
                        const real *other_gates) {
    EACH(i, job->images) EACH(p, PIXELS) EACH(v, VECTORS) {
        int64_t at = i * OUTPUTS + p * CHANNELS;
        vec sum = images ? load_channels(images + at, v) * load_channels(gates + i * CHANNELS, v) : ZERO;
        if (other_gates) sum += load_channels(others + at, v) * load_channels(other_gates + i * CHANNELS, v);
        store_channels(result + at, v, sum);
    }
    return job->images * OUTPUTS * (other_gates ? 3 : 1);
}

KERNEL(node_forward) {
    return multiply(job, job->node_forward.result, job->node_forward.first, job->node_forward.second, 0, 0);
}

KERNEL(node_tangent) {
    return multiply(job, job->node_tangent.result, job->node_tangent.moved, job->node_tangent.second,
                    job->node_tangent.first, job->node_tangent.second_moved);
}

KERNEL(node_transpose) {
    EACH_ROW(row) {
        const real *image = (const real *)job->node_transpose.first + row / job->option * OUTPUTS;
        const real *gates = (const real *)job->node_transpose.second + row / job->option * CHANNELS;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * OUTPUTS;
        real *result = (real *)job->node_transpose.result + row * OUTPUTS;
        real *sums = (real *)job->node_transpose.second_result + row * CHANNELS;
        memset(sums, 0, CHANNELS * REAL_BYTES);
        EACH(p, PIXELS) EACH(v, VECTORS) {
            vec value = load_channels(cotangent + p * CHANNELS, v);
            store_channels(result + p * CHANNELS, v, value * load_channels(gates, v));
            store_channels(sums, v, load_channels(sums, v) + value * load_channels(image + p * CHANNELS, v));
        }
    }
    return 3 * job->images * job->option * OUTPUTS;
}
