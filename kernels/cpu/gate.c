/* An image of any size, times one value for each of its channels.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/gate.py. Test: tests/nn/test_every_layer.py. */
#include "any_size.h"

/* result = images * gates + others * other_gates. A term with a null factor is left out. */
INLINE int64_t multiply(const call *job, real *result, const real *images, const real *gates, const real *others,
                        const real *other_gates) {
    const int64_t pixels = job->size->pixels, channels = job->size->filters;
    EACH(i, job->images) EACH(p, pixels) EACH_VECTOR_AT(channel, channels) {
        const int64_t at = (i * pixels + p) * channels + channel, gate = i * channels + channel, left = channels - channel;
        vec sum = images ? load_first(images + at, left) * load_first(gates + gate, left) : ZERO;
        if (other_gates) sum += load_first(others + at, left) * load_first(other_gates + gate, left);
        store_first(result + at, left, sum);
    }
    return job->images * pixels * channels * (other_gates ? 3 : 1);
}

KERNEL(node_forward) {
    return multiply(job, job->node_forward.result, job->node_forward.first, job->node_forward.second, 0, 0);
}

KERNEL(node_tangent) {
    return multiply(job, job->node_tangent.result, job->node_tangent.moved, job->node_tangent.second,
                    job->node_tangent.first, job->node_tangent.second_moved);
}

KERNEL(node_transpose) {
    const int64_t pixels = job->size->pixels, channels = job->size->filters, outputs = pixels * channels;
    EACH_ROW(row) {
        const real *image = (const real *)job->node_transpose.first + row / job->option * outputs;
        const real *gates = (const real *)job->node_transpose.second + row / job->option * channels;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * outputs;
        real *result = (real *)job->node_transpose.result + row * outputs;
        real *sums = (real *)job->node_transpose.second_result + row * channels;
        memset(sums, 0, channels * REAL_BYTES);
        EACH(p, pixels) EACH_VECTOR_AT(channel, channels) {
            const int64_t at = p * channels + channel, left = channels - channel;
            const vec value = load_first(cotangent + at, left);
            store_first(result + at, left, value * load_first(gates + channel, left));
            store_first(sums + channel, left, load_first(sums + channel, left) + value * load_first(image + at, left));
        }
    }
    return 3 * job->images * job->option * outputs;
}
