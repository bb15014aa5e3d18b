/* x above zero, and else weight * x; then the bias.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/prelu.py. Test: tests/nn/test_every_layer.py. */
#include "plain_node.h"

/* `at` is where a pixel starts, and `v` a vector of its channels. */
#define EACH_IN_IMAGE(at, v) for (int64_t at = 0; at < OUTPUTS; at += CHANNELS) EACH(v, VECTORS)

INLINE vec by_slope(vec x, const real *weights, int64_t v, vec change) {
    return blend(x > ZERO, change, load_channels(weights, v) * change);
}

INLINE vec below_zero(vec x) { return blend(x > ZERO, ZERO, x); }

KERNEL(node_forward) {
    const real *weights = job->node_forward.weights;
    EACH(i, job->images) {
        const real *image = (const real *)job->node_forward.first + i * OUTPUTS;
        real *result = (real *)job->node_forward.result + i * OUTPUTS;
        EACH_IN_IMAGE(at, v) {
            const vec x = load_channels(image + at, v);
            store_channels(result + at, v, by_slope(x, weights, v, x) + load_channels(weights + CHANNELS, v));
        }
    }
    return 2 * job->images * OUTPUTS;
}

KERNEL(node_tangent) {
    const real *weights = job->node_tangent.weights, *direction = job->node_tangent.direction;
    EACH(i, job->images) {
        const real *image = (const real *)job->node_tangent.first + i * OUTPUTS;
        const real *moved = job->node_tangent.moved ? (const real *)job->node_tangent.moved + i * OUTPUTS : 0;
        real *result = (real *)job->node_tangent.result + i * OUTPUTS;
        EACH_IN_IMAGE(at, v) {
            const vec x = load_channels(image + at, v);
            vec sum = load_channels(direction, v) * below_zero(x) + load_channels(direction + CHANNELS, v);
            if (moved) sum += by_slope(x, weights, v, load_channels(moved + at, v));
            store_channels(result + at, v, sum);
        }
    }
    return 4 * job->images * OUTPUTS;
}

KERNEL(node_transpose) {
    const real *weights = job->node_transpose.weights;
    EACH_ROW(row) {
        const real *image = (const real *)job->node_transpose.first + row / job->option * OUTPUTS;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * OUTPUTS;
        real *result = (real *)job->node_transpose.result + row * OUTPUTS;
        EACH_IN_IMAGE(at, v)
            store_channels(result + at, v, by_slope(load_channels(image + at, v), weights, v, load_channels(cotangent + at, v)));
    }
    return job->images * job->option * OUTPUTS;
}

/* How the transpose of a fixed cotangent moves. */
KERNEL(node_second) {
    const real *direction = job->node_second.direction;
    EACH(i, job->images) {
        const real *image = (const real *)job->node_second.first + i * OUTPUTS;
        const real *cotangent = (const real *)job->node_second.cotangent + i * OUTPUTS;
        real *result = (real *)job->node_second.result + i * OUTPUTS;
        EACH_IN_IMAGE(at, v) {
            const vec turned = load_channels(direction, v) * load_channels(cotangent + at, v);
            store_channels(result + at, v, blend(load_channels(image + at, v) > ZERO, ZERO, turned));
        }
    }
    return job->images * OUTPUTS;
}

/* With the input's tangent as `second`, the weights' part is how their gradient moves. */
KERNEL(node_blocks) {
    EACH_ROW(row) {
        const real *image = (const real *)job->node_blocks.first + row / job->option * OUTPUTS;
        const real *factors = job->node_blocks.second ? (const real *)job->node_blocks.second + row / job->option * OUTPUTS : image;
        const real *cotangent = (const real *)job->node_blocks.cotangent + row * OUTPUTS;
        real *weights = (real *)job->node_blocks.result + row * PARAMETERS, *biases = weights + CHANNELS;
        memset(weights, 0, PARAMETERS * REAL_BYTES);
        EACH_IN_IMAGE(at, v) {
            const vec value = load_channels(cotangent + at, v);
            const vec factor = blend(load_channels(image + at, v) > ZERO, ZERO, load_channels(factors + at, v));
            store_channels(weights, v, load_channels(weights, v) + value * factor);
            store_channels(biases, v, load_channels(biases, v) + value);
        }
    }
    return 3 * job->images * job->option * OUTPUTS;
}
