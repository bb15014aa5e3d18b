// The transpose of im2col, as a gather, so that it needs no atomics and repeats exactly:
// gradient[image, pixel, channel] = the sum over taps of patches[image, position, tap, channel],
// where position = covering[pixel, tap]. One thread sums for one input value.

KERNEL col2im(const T* __restrict__ patches, const int* __restrict__ covering,
              T* __restrict__ gradient, index_t images, int inputs, int channels, int taps,
              int entries) {
    const unsigned value = thread_x();
    if (value >= (unsigned)inputs) return;
    const int* positions = covering + (index_t)(value / channels) * taps;
    const int channel = value % channels;
    FOR_EACH_ALONG_Y(image, images) {
        const T* own = patches + image * entries + channel;
        T sum = 0;
        for (int tap = 0; tap < taps; tap++) {
            const int position = positions[tap];
            if (position != PADDING) sum += own[(position * taps + tap) * channels];
        }
        gradient[image * inputs + value] = sum;
    }
}
