// Each image under its jitter; gpunewton/data/augmentation.py has the formula. The grid is as in
// load_images.cu.
// Launcher: backends/cuda/ends.py. Reference: backends/ends.py. Test: tests/estimators/test_tasks.py.

struct Between {
    int before, after;
    T share;  // of the one after
};

INLINE Between locate(T at, int last) {
    at = max(last - fabs(last - fabs(at)), T(0));
    return {(int)at, smaller((int)at + 1, last), at - (int)at};
}

KERNEL augment(const T* __restrict__ input, const T* __restrict__ jitters, T* __restrict__ output,
               int height, int width, int channels) {
    const T* jitter = jitters + 4 * (index_t)blockIdx.x;
    const unsigned row = width * channels, values = height * row;
    input += (index_t)blockIdx.x * values, output += (index_t)blockIdx.x * values;
    for (unsigned k = blockIdx.y * THREADS + threadIdx.x; k < values; k += gridDim.y * THREADS) {
        const Between down = locate(jitter[0] + jitter[2] * (int)(k / row), height - 1);
        const Between across = locate(jitter[1] + jitter[3] * (int)(k % row / channels), width - 1);
        const T *upper = input + down.before * row + k % channels, *lower = input + down.after * row + k % channels;
        const int a = across.before * channels, b = across.after * channels;
        const T left = upper[a] + down.share * (lower[a] - upper[a]);
        output[k] = left + across.share * (upper[b] + down.share * (lower[b] - upper[b]) - left);
    }
}
