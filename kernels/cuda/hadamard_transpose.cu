// One node's part of J^T q before the product with its patches: the response at each unit's choice
// is the sum over k of weights[image, k] * jacobian[image, k, unit], and the others are zero.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL hadamard_transpose(const T* __restrict__ jacobian, const T* __restrict__ weights,
                          const choice_t* __restrict__ choice, T* __restrict__ responses, index_t images, int classes) {
    OWN_PACK(unit, FV, OUTPUTS);
    FOR_EACH_ALONG_Y(image, images)
        unpool(responses + image * OUTPUTS * PLACES + first_response(unit),
               combine_classes(jacobian, weights, image, unit, classes),
               load<FV>(choice + image * OUTPUTS + unit));
}
