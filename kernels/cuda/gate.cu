// An image times one value for each of its channels.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/gate.py. Test: tests/nn/test_every_layer.py.

// result = images * gates + others * other_gates. A term with a null factor is left out.
INLINE void multiply(T* result, flag_t* peak, const T* images, const T* gates, const T* others, const T* other_gates,
                     index_t count) {
    OWN_VALUES(at, CV, OUTPUTS);
    Largest largest;
    FOR_EACH_ALONG_Y(image, count) {
        Values sum = {};
        const auto add = [&](const T* values, const T* factors) {
            const Values left = load<CV>(values + image * OUTPUTS + at);
            const Values right = load<CV>(factors + image * CHANNELS + at % CHANNELS);
            UNROLL for (int v = 0; v < CV; v++) sum[v] += left[v] * right[v];
        };
        if (images) add(images, gates);
        if (other_gates) add(others, other_gates);
        store(result + image * OUTPUTS + at, sum);
        largest.see(sum);
    }
    largest.note(peak);
}

KERNEL gate_forward(FORWARD_OPERANDS) { multiply(result, peak, first, second, nullptr, nullptr, all_rows); }

KERNEL gate_tangent(TANGENT_OPERANDS) { multiply(result, nullptr, moved, second, first, second_moved, all_rows); }

KERNEL gate_transpose(TRANSPOSE_OPERANDS) {
    const index_t row = blockIdx.x, image = row / rows;
    T sum = 0;
    Largest largest;
    EACH_OWN_PIXEL(pixel) {
        const int at = pixel * CHANNELS + own_channel();
        const T value = cotangent[row * OUTPUTS + at];
        const T gated = value * second[image * CHANNELS + own_channel()];
        result[row * OUTPUTS + at] = gated;
        largest.see(gated);
        sum += value * first[image * OUTPUTS + at];
    }
    largest.note(peak);
    store_channel_sum(second_result, row * CHANNELS + own_channel(), sum);
}
