// The transpose of im2col, as a gather, so that it needs no atomics and repeats exactly:
// gradient[image, pixel] = the sum over taps of patches[image, covering[pixel, tap], tap].
// One thread sums one pack of channels, with the loads of up to nine taps in flight.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL col2im(const T* __restrict__ patches, const int* __restrict__ covering,
              T* __restrict__ gradient, index_t images) {
    OWN_PACK(value, CV, INPUTS);
    covering += (index_t)(value / CHANNELS) * TAPS;
    FOR_EACH_ALONG_Y(image, images) {
        const T* own = patches + image * POSITIONS * DEPTH + value % CHANNELS;
        Pack<T, CV> sum = {};
        _Pragma("unroll 9") for (int tap = 0; tap < TAPS; tap++) {
            const int position = covering[tap];
            Pack<T, CV> term = {};
            if (position != PADDING) term = load<CV>(own + (position * TAPS + tap) * CHANNELS);
            UNROLL for (int v = 0; v < CV; v++) sum[v] += term[v];
        }
        store(gradient + image * INPUTS + value, sum);
    }
}
