// Stored pixels to the network's input, as in gpunewton's preprocessing.py. Grid x has the images:
// those of `rows`, or with no rows all. Grid y shares out each one. The build defines Pixel, and Wide, which holds both it and T.
// With `stretch` an image's range becomes [0, 1]; otherwise it is divided by `scale`.
// Launcher: backends/cuda/ends.py. Reference: backends/ends.py. Test: tests/backends/test_agreement.py.

KERNEL load_images(const Pixel* __restrict__ pixels, const index_t* __restrict__ rows,
                   const T* __restrict__ mean, const T* __restrict__ gain, T* __restrict__ input,
                   int values, int stretch, Wide scale) {
    pixels += (rows ? rows[blockIdx.x] : blockIdx.x) * values;
    input += (index_t)blockIdx.x * values;
    Wide low = 0;
    if (stretch) {
        __shared__ Wide lows[WARPS], highs[WARPS];
        Wide high = low = pixels[0];
        for (unsigned k = threadIdx.x; k < (unsigned)values; k += THREADS)
            low = min(low, (Wide)pixels[k]), high = max(high, (Wide)pixels[k]);
        for (int bit = WARP / 2; bit > 0; bit /= 2) {
            low = min(low, __shfl_xor_sync(0xffffffffu, low, bit));
            high = max(high, __shfl_xor_sync(0xffffffffu, high, bit));
        }
        if (threadIdx.x % WARP == 0) lows[threadIdx.x / WARP] = low, highs[threadIdx.x / WARP] = high;
        __syncthreads();
        for (int warp = 0; warp < WARPS; warp++)
            low = min(low, lows[warp]), high = max(high, highs[warp]);
        scale = high > low ? high - low : 1;
    }
    for (unsigned k = blockIdx.y * THREADS + threadIdx.x; k < (unsigned)values; k += gridDim.y * THREADS) {
        const T value = (T)(((Wide)pixels[k] - low) / scale) - (mean ? mean[k] : T(0));
        input[k] = gain ? value * gain[k] : value;
    }
}
