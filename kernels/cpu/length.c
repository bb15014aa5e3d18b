/* The Euclidean norm of each channel over an image of any size. One over it is saved, or zero where it is zero.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/reduce.py. Test: tests/nn/test_every_layer.py. */
#include "any_size.h"

/* Over each channel's pixels. A few at a time, which reads the images in order and keeps the sums' chains short. */
INLINE void sum_products(const call *job, real *sums, const real *left, const real *right) {
    enum { RUN = 8 };
    const int64_t pixels = job->size->in_pixels, channels = job->size->filters;
    memset(sums, 0, channels * REAL_BYTES);
    for (int64_t first = 0; first < pixels; first += RUN) EACH_VECTOR_AT(at, channels) {
        const int64_t count = channels - at;
        vec sum = ZERO;
        ROLLED for (int64_t p = first; p < MIN(first + RUN, pixels); p++)
            sum += load_first(left + p * channels + at, count) * load_first(right + p * channels + at, count);
        store_first(sums + at, count, load_first(sums + at, count) + sum);
    }
}

KERNEL(node_forward) {
    const int64_t channels = job->size->filters, inputs = job->size->in_pixels * channels;
    real *saved = job->node_forward.saved;
    EACH(i, job->images) {
        const real *image = (const real *)job->node_forward.first + i * inputs;
        real *result = (real *)job->node_forward.result + i * channels;
        sum_products(job, result, image, image);
        EACH(c, channels) result[c] = sqrt_real(result[c]);
        if (saved) EACH(c, channels) saved[i * channels + c] = result[c] == 0 ? 0 : 1 / result[c];
    }
    return 2 * job->images * inputs;
}

KERNEL(node_tangent) {
    const int64_t channels = job->size->filters, inputs = job->size->in_pixels * channels;
    EACH(i, job->images) {
        const real *inverses = (const real *)job->node_tangent.second + i * channels;
        real *result = (real *)job->node_tangent.result + i * channels;
        sum_products(job, result, (const real *)job->node_tangent.first + i * inputs, (const real *)job->node_tangent.moved + i * inputs);
        EACH(c, channels) result[c] *= inverses[c];
    }
    return 2 * job->images * inputs;
}

KERNEL(node_transpose) {
    const int64_t channels = job->size->filters, inputs = job->size->in_pixels * channels;
    EACH_ROW(row) {
        const real *image = (const real *)job->node_transpose.first + row / job->option * inputs;
        const real *inverses = (const real *)job->node_transpose.second + row / job->option * channels;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * channels;
        real *result = (real *)job->node_transpose.result + row * inputs;
        for (int64_t pixel = 0; pixel < inputs; pixel += channels) EACH_VECTOR_AT(at, channels) {
            const int64_t count = channels - at;
            const vec factor = load_first(cotangent + at, count) * load_first(inverses + at, count);
            store_first(result + pixel + at, count, load_first(image + pixel + at, count) * factor);
        }
    }
    return 2 * job->images * job->option * inputs;
}

/* How the transpose of a fixed cotangent moves. The second result is room for each channel's sum. */
KERNEL(node_second) {
    const int64_t channels = job->size->filters, inputs = job->size->in_pixels * channels;
    EACH(i, job->images) {
        const real *image = (const real *)job->node_second.first + i * inputs, *moved = (const real *)job->node_second.moved + i * inputs;
        const real *inverses = (const real *)job->node_second.second + i * channels;
        const real *cotangent = (const real *)job->node_second.cotangent + i * channels;
        real *result = (real *)job->node_second.result + i * inputs, *sums = (real *)job->node_second.second_result + i * channels;
        sum_products(job, sums, image, moved);
        for (int64_t pixel = 0; pixel < inputs; pixel += channels) EACH_VECTOR_AT(at, channels) {
            const int64_t count = channels - at;
            const vec inverse = load_first(inverses + at, count), along = load_first(sums + at, count) * inverse * inverse;
            const vec across = load_first(moved + pixel + at, count) - along * load_first(image + pixel + at, count);
            store_first(result + pixel + at, count, load_first(cotangent + at, count) * inverse * across);
        }
    }
    return 8 * job->images * inputs;
}
