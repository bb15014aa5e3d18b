// The transpose of pool_select, for a cotangent of (images, rows, outputs).
// One thread writes whole windows, zeros included, so nothing is cleared first.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL pool_scatter(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                    T* __restrict__ responses, index_t images, int rows) {
    OWN_PACK(unit, FV, OUTPUTS);
    FOR_EACH_ALONG_Y(image, images) {
        const Choices chosen = load<FV>(choice + image * OUTPUTS + unit);
        _Pragma("unroll 2") for (index_t row = image * rows; row < (image + 1) * rows; row++)
            unpool(responses + row * OUTPUTS * PLACES + first_response(unit),
                   load<FV>(cotangent + row * OUTPUTS + unit), chosen);
    }
}
