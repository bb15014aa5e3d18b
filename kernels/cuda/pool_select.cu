// The tangent of bias_relu_pool: output = the response at the choice + bias, or zero if DEAD.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL pool_select(const T* __restrict__ responses, const T* __restrict__ bias,
                   const choice_t* __restrict__ choice, T* __restrict__ output, index_t images) {
    OWN_PACK(unit, FV, OUTPUTS);
    const Units own_bias = load_biases(bias, unit);
    FOR_EACH_ALONG_Y(image, images) {
        const T* window = responses + image * OUTPUTS * PLACES + first_response(unit);
        const index_t at = image * OUTPUTS + unit;
        store(output + at, select(window, load<FV>(choice + at), own_bias));
    }
}
