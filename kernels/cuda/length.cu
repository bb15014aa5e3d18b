// The Euclidean norm of each channel over an image. One over it is saved, or zero where it is zero.
// PIXELS and OUTPUTS are those of the input.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/reduce.py. Test: tests/nn/test_every_layer.py.

// Stores each channel's sum of products, and says whether this thread stored one. All threads must call it.
INLINE bool store_products(T* sums, const T* left, const T* right) {
    const index_t image = blockIdx.x;
    T sum = 0;
    EACH_OWN_PIXEL(pixel) {
        const index_t at = image * OUTPUTS + pixel * CHANNELS + own_channel();
        sum += left[at] * right[at];
    }
    store_channel_sum(sums, image * CHANNELS + own_channel(), sum);
    return threadIdx.x < WARP && own_channel() < CHANNELS;
}

KERNEL length_forward(FORWARD_OPERANDS) {
    const index_t at = (index_t)blockIdx.x * CHANNELS + own_channel();
    Largest largest;
    if (store_products(result, first, first)) {
        const T length = sqrt(result[at]);
        result[at] = length;
        if (saved) saved[at] = length == 0 ? T(0) : 1 / length;
        largest.see(length);
    }
    largest.note(peak);
}

KERNEL length_tangent(TANGENT_OPERANDS) {
    const index_t at = (index_t)blockIdx.x * CHANNELS + own_channel();
    if (store_products(result, first, moved)) result[at] *= second[at];
}

KERNEL length_transpose(TRANSPOSE_OPERANDS) {
    OWN_VALUES(at, CV, OUTPUTS);
    Largest largest;
    FOR_EACH_ALONG_Y(row, all_rows) {
        const Values inverses = load<CV>(second + row / rows * CHANNELS + at % CHANNELS);
        const Values shares = load<CV>(cotangent + row * CHANNELS + at % CHANNELS);
        Values values = load<CV>(first + row / rows * OUTPUTS + at);
        UNROLL for (int v = 0; v < CV; v++) values[v] *= shares[v] * inverses[v];
        store(result + row * OUTPUTS + at, values);
        largest.see(values);
    }
    largest.note(peak);
}

// How the transpose of a fixed cotangent moves. The second result is room for each channel's sum.
KERNEL length_second(SECOND_OPERANDS) {
    const index_t image = blockIdx.x, own = image * CHANNELS + own_channel();
    store_products(second_result, first, moved);
    EACH_OWN_PIXEL(pixel) {
        const index_t at = image * OUTPUTS + pixel * CHANNELS + own_channel();
        const T inverse = second[own];
        result[at] = cotangent[own] * inverse * (moved[at] - second_result[own] * inverse * inverse * first[at]);
    }
}
