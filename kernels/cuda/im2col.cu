// patches[image, entry] = input[image, table[entry]], or zero where the table says PADDING.
// One thread holds one entry of the table, and copies it for several images.

KERNEL im2col(const T* __restrict__ input, const int* __restrict__ table, T* __restrict__ patches,
              index_t images, int entries, int inputs) {
    const unsigned entry = thread_x();
    if (entry >= (unsigned)entries) return;
    const int source = table[entry];
    FOR_EACH_ALONG_Y(image, images)
        patches[image * entries + entry] =
            source == PADDING ? T(0) : input[image * inputs + source];
}
