// A dense layer with a few units, as a network's last is. Each job is one pass over the inputs, where
// cuBLAS and the kernels around it take three launches, and cannot be held by a CUDA graph.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

// output = W input + bias, with the ReLU and its choices; or given a `pattern`, at its live units,
// which `add` adds to. A warp takes one image.
KERNEL dense_respond(const T* __restrict__ input, const T* __restrict__ weights, const T* __restrict__ bias,
                     const choice_t* __restrict__ pattern, T* __restrict__ output, choice_t* __restrict__ choice,
                     index_t images, int add) {
    const index_t image = (index_t)blockIdx.x * WARPS + threadIdx.x / WARP;
    const int lane = threadIdx.x % WARP;
    if (image >= images) return;
    T sums[FILTERS] = {}, own = 0;
    _Pragma("unroll 2") for (int c = lane; c < CHANNELS; c += WARP) {
        const T value = input[image * CHANNELS + c];
        UNROLL for (int f = 0; f < FILTERS; f++) sums[f] = fma(weights[f * CHANNELS + c], value, sums[f]);
    }
    UNROLL for (int f = 0; f < FILTERS; f++) {
        const T total = warp_total(sums[f]);
        if (lane == f) own = total;
    }
    if (lane >= FILTERS) return;
    const index_t at = image * FILTERS + lane;
    own += bias ? bias[lane] : T(0);
    if (pattern)
        output[at] = (pattern[at] == DEAD ? T(0) : own) + (add ? output[at] : T(0));
    else
        activate<1>({own}, {0}, at, nullptr, output, choice, nullptr);
}

// parts[grid y] = the weight gradient over its run of images. A thread takes one input, or the bias.
KERNEL dense_weight_gradient(const T* __restrict__ input, const choice_t* __restrict__ choice,
                             const T* __restrict__ cotangent, T* __restrict__ parts, index_t images, int run) {
    OWN_PACK(c, 1, CHANNELS + 1);
    T sums[FILTERS] = {};
    const index_t first = (index_t)blockIdx.y * run;
    _Pragma("unroll 2") for (index_t image = first; image < min(first + run, images); image++) {
        const T value = c < CHANNELS ? input[image * CHANNELS + c] : T(1);
        UNROLL for (int f = 0; f < FILTERS; f++)
            if (!RELU || choice[image * FILTERS + f] != DEAD) sums[f] = fma(cotangent[image * FILTERS + f], value, sums[f]);
    }
    parts += (index_t)blockIdx.y * PARAMETERS;
    UNROLL for (int f = 0; f < FILTERS; f++) parts[c < CHANNELS ? f * CHANNELS + c : FILTERS * CHANNELS + f] = sums[f];
}

KERNEL dense_input_gradient(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                            const T* __restrict__ weights, T* __restrict__ gradient, index_t images, int rows) {
    OWN_PACK(c, 1, CHANNELS);
    T column[FILTERS];
    UNROLL for (int f = 0; f < FILTERS; f++) column[f] = weights[f * CHANNELS + c];
    FOR_EACH_ALONG_Y(image, images)
        ROLLED for (index_t row = image * rows; row < (image + 1) * rows; row++) {
            T sum = 0;
            UNROLL for (int f = 0; f < FILTERS; f++)
                if (!RELU || choice[image * FILTERS + f] != DEAD) sum = fma(cotangent[row * FILTERS + f], column[f], sum);
            gradient[row * CHANNELS + c] = sum;
        }
}
