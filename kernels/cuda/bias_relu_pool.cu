// output = relu(max over the window of responses + bias, + addend), and the place of that maximum.
// The first of equal values wins. One thread makes one pack of outputs.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL bias_relu_pool(const T* __restrict__ responses, const T* __restrict__ bias,
                      const T* __restrict__ addend, T* __restrict__ output,
                      choice_t* __restrict__ choice, flag_t* __restrict__ peak, index_t images) {
    OWN_PACK(unit, FV, OUTPUTS);
    const Units own_bias = load_biases(bias, unit);
    FOR_EACH_ALONG_Y(image, images) {
        const T* window = responses + image * OUTPUTS * PLACES + first_response(unit);
        Units best = {};
        Choices chosen = {};
        _Pragma("unroll 4") for (int place = 0; place < PLACES; place++) {
            const Units values = load<FV>(window + place * FILTERS);
            UNROLL for (int v = 0; v < FV; v++) {
                const T value = values[v] + own_bias[v];
                if (place == 0 || value > best[v] || value != value) best[v] = value, chosen[v] = place;
            }
        }
        activate(best, chosen, image * OUTPUTS + unit, addend, output, choice, peak);
    }
}
