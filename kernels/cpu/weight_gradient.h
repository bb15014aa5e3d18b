/* The two uses of a convolution's `accumulate_image`. Operands: the result, the input, the pattern
 * and the responses. */

INLINE int64_t accumulate_tile_of_images(const call *job, int64_t rows, int64_t result_stride) {
    real *result = job->operand[0];
    const real *input = job->operand[1], *responses = job->operand[3];
    const pattern *units = job->operand[2];

    int64_t operations = 0;
    for (int64_t i = 0; i < job->images; i++, result += result_stride) {
        memset(result, 0, result_stride * REAL_BYTES);
        operations += accumulate_image(job->scratch, (void *)result, input + i * INPUTS, units + i,
                                       responses + i * rows * RESPONSES, rows);
    }
    return operations;
}

/* Adds all images to one gradient. */
KERNEL(weight_gradient) { return accumulate_tile_of_images(job, 1, 0); }

/* A gradient for each image and class: the Jacobian in the layer's own parameters. */
KERNEL(explicit_jacobian) {
    return accumulate_tile_of_images(job, CLASSES, CLASSES * PACKED_LENGTH);
}
