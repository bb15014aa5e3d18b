// What K-FAC's factors are estimated from: `draws` positions of the filter in each image.
// One thread holds one column, for several samples.

// patches[sample] = the patch at that position, then a 1. A dense layer has no table.
KERNEL sample_patches(const T* __restrict__ input, const int* __restrict__ table,
                      const int* __restrict__ positions, T* __restrict__ patches, index_t samples,
                      int draws, int depth, int inputs) {
    const unsigned column = thread_x();
    if (column > (unsigned)depth) return;
    FOR_EACH_ALONG_Y(sample, samples) {
        T value = 1;
        if (column < (unsigned)depth) {
            const int source = table ? table[positions[sample] * depth + column] : column;
            value = source == PADDING ? T(0) : input[sample / draws * inputs + source];
        }
        patches[sample * (depth + 1) + column] = value;
    }
}

// responses[sample] = the pooled cotangent where a filter chose that position, and zero elsewhere.
KERNEL sample_responses(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                        const int* __restrict__ positions, T* __restrict__ responses,
                        index_t samples, int draws, int outputs, int filters, int places) {
    const unsigned filter = thread_x();
    if (filter >= (unsigned)filters) return;
    FOR_EACH_ALONG_Y(sample, samples) {
        const int position = positions[sample];
        const index_t unit = sample / draws * outputs + position / places * filters + filter;
        responses[sample * filters + filter] =
            choice[unit] == position % places ? cotangent[unit] : T(0);
    }
}
