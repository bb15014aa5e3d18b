/* See wide_sum.h. It is built after a file that says how one block of the sum is made.
 * A row of the explicit Jacobian is the weight gradient of one image and class.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "wide.h"

#define SUM_BLOCKS (FILTER_BLOCKS * VALUE_BLOCKS)

SCRATCH(weight_gradient, sum_scratch);
SCRATCH(explicit_jacobian, sum_scratch);
const int64_t sum_bytes = COPIES * PACKED_LENGTH * REAL_BYTES;
const int64_t explicit_weight_bytes = PACKED_LENGTH * REAL_BYTES;

void pack_explicit_weights(const real *parameters, real *packed) {
    store(packed + PACKED_LENGTH - LANES, ZERO);
    memcpy(packed, parameters, PARAMETERS * REAL_BYTES);
}

INLINE void unpack_one_copy(const real *copy, real *parameters) { memcpy(parameters, copy, PARAMETERS * REAL_BYTES); }

void unpack_sum(const real *restrict copies, real *restrict parameters) {
    unpack_one_copy(copies, parameters);
    for (int64_t copy = 1; copy < COPIES; copy++)
        for (int64_t k = 0; k < PARAMETERS; k++) parameters[k] += copies[copy * PACKED_LENGTH + k];
}

PARTED_KERNEL(weight_gradient) {
    int64_t operations = 0, rows = job->images * SUM_ROWS_AN_IMAGE;
    EACH_PART(part, COPIES * SUM_BLOCKS) {
        int64_t copy = part / SUM_BLOCKS;
        operations += add_to_block(job->scratch, (real *)job->gather.gradient + copy * PACKED_LENGTH, part % SUM_BLOCKS,
                                   job, copy * rows / COPIES, (copy + 1) * rows / COPIES);
    }
    return operations;
}

static int64_t add_to_one_copy(const call *job) {
    int64_t operations = 0;
    for (int64_t block = 0; block < SUM_BLOCKS; block++)
        operations += add_to_block(job->scratch, job->gather.gradient, block, job, 0, job->images * SUM_ROWS_AN_IMAGE);
    return operations;
}

KERNEL(explicit_jacobian) {
    int64_t operations = 0;
    for (int64_t row = 0; row < job->images * CLASSES; row++) {
        call one = {.images = 1, .scratch = job->scratch};
        one.gather.gradient = (real *)job->gather.gradient + row * PACKED_LENGTH;
        one.gather.inputs = (real *)job->gather.inputs + row / CLASSES * INPUTS;
        one.gather.pattern = (choice_t *)job->gather.pattern + row / CLASSES * OUTPUTS;
        one.gather.responses = (real *)job->gather.responses + row * OUTPUTS;
        memset(one.gather.gradient, 0, PACKED_LENGTH * REAL_BYTES);
        operations += add_to_one_copy(&one);
    }
    return operations;
}
