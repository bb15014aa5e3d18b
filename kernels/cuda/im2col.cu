// patches[image, position, tap] = the input's pixel table[position, tap], or zeros for PADDING.
// One thread holds one pack of channels, and copies it for several images with all loads in flight.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL im2col(const T* __restrict__ input, const int* __restrict__ table, T* __restrict__ patches,
              index_t images) {
    constexpr int ENTRIES = POSITIONS * DEPTH, IN_FLIGHT = 4;
    OWN_PACK(entry, CV, ENTRIES);
    const int pixel = table[entry / CHANNELS];
    input += pixel == PADDING ? 0 : pixel * CHANNELS + entry % CHANNELS;
    FOR_EACH_ALONG_Y(group, (images + IN_FLIGHT - 1) / IN_FLIGHT) {
        const index_t first = group * IN_FLIGHT;
        Pack<T, CV> values[IN_FLIGHT] = {};
        UNROLL for (int k = 0; k < IN_FLIGHT; k++)
            if (pixel != PADDING && first + k < images) values[k] = load<CV>(input + (first + k) * INPUTS);
        UNROLL for (int k = 0; k < IN_FLIGHT; k++)
            if (first + k < images) store(patches + (first + k) * ENTRIES + entry, values[k]);
    }
}
