/* Each image's own weight gradient, and what is made of those. It is built after a convolution's
 * weight_gradient, and a gradient is laid out as one copy of that kernel's sum.
 * Launcher: backends/cpu/curvature.py. Reference: engine/image_parts.py. Test: tests/backends/test_agreement.py. */
#ifndef COPIES
#define add_to_one_copy weight_gradient
#define unpack_one_copy unpack_sum
#endif

SCRATCH(image_gradients, weight_gradient_scratch_type);
const int64_t image_gradient_length = PACKED_LENGTH;

KERNEL(image_gradients) {
    int64_t operations = 0;
    for (int64_t i = 0; i < job->images; i++) {
        call one = {.images = 1, .scratch = job->scratch};
        one.gather.gradient = (real *)job->gather.gradient + i * PACKED_LENGTH;
        one.gather.inputs = (real *)job->gather.inputs + i * INPUTS;
        one.gather.pattern = (pattern *)job->gather.pattern + i;
        one.gather.responses = (real *)job->gather.responses + i * RESPONSES;
        memset(one.gather.gradient, 0, PACKED_LENGTH * REAL_BYTES);
        operations += add_to_one_copy(&one);
    }
    return operations;
}

/* A part is a stretch of the sum, which stays in cache while the images go by. */
PARTED_KERNEL(add_squares) {
    enum { STRETCH = 2048 };
    real *restrict sum = job->add_blocks.gradient;
    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(PACKED_LENGTH, STRETCH)) {
        int64_t start = part * STRETCH, end = MIN(start + STRETCH, PACKED_LENGTH);
        for (int64_t i = 0; i < job->images; i++) {
            const real *restrict gradient = (const real *)job->add_blocks.blocks + i * PACKED_LENGTH;
            for (int64_t k = start; k < end; k++) sum[k] += gradient[k] * gradient[k];
        }
        done += job->images * (end - start);
    }
    return 2 * done;
}

/* Into rows that are laid out as the folded weights are. `place` has the node's offset, and a row's length. */
KERNEL(unpack_gradients) {
    const int64_t *place = job->unpack_gradients.place;
    for (int64_t i = 0; i < job->images; i++)
        unpack_one_copy((void *)((real *)job->unpack_gradients.gradients + i * PACKED_LENGTH),
                        (real *)job->unpack_gradients.result + place[0] + i * place[1]);
    return 0;
}
