// A filter for each channel, with the channels along the lanes. The module defines SIDE (of the
// input), OUT, SIZE, STRIDE, PAD and DILATION, each as _Y and _X. The transpose is a gather too.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/conv.py. Test: tests/nn/test_every_layer.py.

constexpr int INPUTS = SIDE_Y * SIDE_X * CHANNELS, TAPS = SIZE_Y * SIZE_X;

// The input's pixel under a tap of the filter at an output's pixel, or PADDING.
INLINE int pixel_under(int pixel, int ky, int kx) {
    const int y = pixel / OUT_X * STRIDE_Y - PAD_Y + ky * DILATION_Y, x = pixel % OUT_X * STRIDE_X - PAD_X + kx * DILATION_X;
    return (unsigned)y < SIDE_Y && (unsigned)x < SIDE_X ? y * SIDE_X + x : PADDING;
}

// Of one output value, without its bias.
INLINE T respond(const T* filters, const T* image, int at) {
    const int channel = at % CHANNELS;
    T sum = 0;
    ROLLED for (int ky = 0; ky < SIZE_Y; ky++)
        UNROLL for (int kx = 0; kx < SIZE_X; kx++)
            if (const int pixel = pixel_under(at / CHANNELS, ky, kx); pixel != PADDING)
                sum = fma(filters[channel * TAPS + ky * SIZE_X + kx], image[pixel * CHANNELS + channel], sum);
    return sum;
}

KERNEL depthwise_forward(FORWARD_OPERANDS) {
    OWN_VALUES(at, 1, OUTPUTS);
    Largest largest;
    FOR_EACH_ALONG_Y(image, all_rows) {
        const T sum = respond(weights, first + image * INPUTS, at) + weights[CHANNELS * TAPS + at % CHANNELS];
        result[image * OUTPUTS + at] = sum;
        largest.see(sum);
    }
    largest.note(peak);
}

KERNEL depthwise_tangent(TANGENT_OPERANDS) {
    OWN_VALUES(at, 1, OUTPUTS);
    FOR_EACH_ALONG_Y(image, all_rows) {
        const T sum = respond(direction, first + image * INPUTS, at) + direction[CHANNELS * TAPS + at % CHANNELS];
        result[image * OUTPUTS + at] = moved ? sum + respond(weights, moved + image * INPUTS, at) : sum;
    }
}

// The output's place along one axis at which a tap lies on a place of the input, or PADDING.
INLINE int covering(int place, int tap, int stride, int count) {
    const int start = place - tap;
    return start >= 0 && start % stride == 0 && start / stride < count ? start / stride : PADDING;
}

KERNEL depthwise_transpose(TRANSPOSE_OPERANDS) {
    OWN_VALUES(at, 1, INPUTS);
    const int channel = at % CHANNELS, down = at / CHANNELS / SIDE_X + PAD_Y, across = at / CHANNELS % SIDE_X + PAD_X;
    Largest largest;
    FOR_EACH_ALONG_Y(row, all_rows) {
        T sum = 0;
        ROLLED for (int ky = 0; ky < SIZE_Y; ky++) {
            const int y = covering(down, ky * DILATION_Y, STRIDE_Y, OUT_Y);
            UNROLL for (int kx = 0; kx < SIZE_X; kx++)
                if (const int x = covering(across, kx * DILATION_X, STRIDE_X, OUT_X); y != PADDING && x != PADDING)
                    sum = fma(weights[channel * TAPS + ky * SIZE_X + kx], cotangent[row * OUTPUTS + (y * OUT_X + x) * CHANNELS + channel], sum);
        }
        result[row * INPUTS + at] = sum;
        largest.see(sum);
    }
    largest.note(peak);
}

// One row of the filter at a time, so that a large filter's sums stay in registers too.
KERNEL depthwise_blocks(BLOCKS_OPERANDS) {
    const index_t row = blockIdx.x, block = row * CHANNELS * (TAPS + 1);
    const T *image = first + row / rows * INPUTS, *own = cotangent + row * OUTPUTS;
    const int channel = own_channel();
    T bias = 0;
    EACH_OWN_PIXEL(pixel) bias += own[pixel * CHANNELS + channel];
    store_channel_sum(result, block + CHANNELS * TAPS + channel, bias);
    ROLLED for (int ky = 0; ky < SIZE_Y; ky++) {
        T sums[SIZE_X] = {};
        EACH_OWN_PIXEL(pixel) {
            const T value = own[pixel * CHANNELS + channel];
            UNROLL for (int kx = 0; kx < SIZE_X; kx++)
                if (const int under = pixel_under(pixel, ky, kx); under != PADDING)
                    sums[kx] = fma(value, image[under * CHANNELS + channel], sums[kx]);
        }
        UNROLL for (int kx = 0; kx < SIZE_X; kx++)
            store_channel_sum(result, block + channel * TAPS + ky * SIZE_X + kx, sums[kx]);
    }
}
