// x above zero, and else weight * x; then the bias.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/prelu.py. Test: tests/nn/test_every_layer.py.

INLINE T by_slope(T x, T weight, T change) { return x > 0 ? change : weight * change; }
INLINE T below_zero(T x) { return x > 0 ? T(0) : x; }

KERNEL prelu_forward(FORWARD_OPERANDS) {
    OWN_VALUES(at, CV, OUTPUTS);
    const Values weight = parameters_at(weights + at % CHANNELS), bias = parameters_at(weights + CHANNELS + at % CHANNELS);
    Largest largest;
    FOR_EACH_ALONG_Y(image, all_rows) {
        Values values = load<CV>(first + image * OUTPUTS + at);
        UNROLL for (int v = 0; v < CV; v++) values[v] = by_slope(values[v], weight[v], values[v]) + bias[v];
        store(result + image * OUTPUTS + at, values);
        largest.see(values);
    }
    largest.note(peak);
}

KERNEL prelu_tangent(TANGENT_OPERANDS) {
    OWN_VALUES(at, CV, OUTPUTS);
    const Values weight = parameters_at(weights + at % CHANNELS);
    const Values along = parameters_at(direction + at % CHANNELS), shift = parameters_at(direction + CHANNELS + at % CHANNELS);
    FOR_EACH_ALONG_Y(image, all_rows) {
        const Values x = load<CV>(first + image * OUTPUTS + at);
        Values values = moved ? load<CV>(moved + image * OUTPUTS + at) : Values{};
        UNROLL for (int v = 0; v < CV; v++) values[v] = by_slope(x[v], weight[v], values[v]) + along[v] * below_zero(x[v]) + shift[v];
        store(result + image * OUTPUTS + at, values);
    }
}

KERNEL prelu_transpose(TRANSPOSE_OPERANDS) {
    OWN_VALUES(at, CV, OUTPUTS);
    const Values weight = parameters_at(weights + at % CHANNELS);
    Largest largest;
    FOR_EACH_ALONG_Y(row, all_rows) {
        const Values x = load<CV>(first + row / rows * OUTPUTS + at);
        Values values = load<CV>(cotangent + row * OUTPUTS + at);
        UNROLL for (int v = 0; v < CV; v++) values[v] = by_slope(x[v], weight[v], values[v]);
        store(result + row * OUTPUTS + at, values);
        largest.see(values);
    }
    largest.note(peak);
}

// How the transpose of a fixed cotangent moves.
KERNEL prelu_second(SECOND_OPERANDS) {
    OWN_VALUES(at, CV, OUTPUTS);
    const Values along = parameters_at(direction + at % CHANNELS);
    FOR_EACH_ALONG_Y(image, all_rows) {
        const Values x = load<CV>(first + image * OUTPUTS + at);
        Values values = load<CV>(cotangent + image * OUTPUTS + at);
        UNROLL for (int v = 0; v < CV; v++) values[v] = x[v] > 0 ? T(0) : along[v] * values[v];
        store(result + image * OUTPUTS + at, values);
    }
}

// With the input's tangent as `second`, the weights' part is how their gradient moves.
KERNEL prelu_blocks(BLOCKS_OPERANDS) {
    const index_t row = blockIdx.x, image = row / rows;
    T weight = 0, bias = 0;
    EACH_OWN_PIXEL(pixel) {
        const int at = pixel * CHANNELS + own_channel();
        const T value = cotangent[row * OUTPUTS + at];
        const T x = first[image * OUTPUTS + at];
        weight += value * (x > 0 ? T(0) : second ? second[image * OUTPUTS + at] : x);
        bias += value;
    }
    store_channel_sum(result, 2 * row * CHANNELS + own_channel(), weight);
    store_channel_sum(result, (2 * row + 1) * CHANNELS + own_channel(), bias);
}
