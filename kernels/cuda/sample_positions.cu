// What K-FAC's factors are estimated from: `draws` positions of the filter in each image.
// One thread holds one column, for several samples.
// Launcher: backends/cuda/common.py. Reference: backends/numpy/operations.py. Test: tests/backends/test_agreement.py.

// patches[sample] = the patch at that position, then a 1.
KERNEL sample_patches(const T* __restrict__ input, const int* __restrict__ positions,
                      T* __restrict__ patches, index_t samples, int draws) {
    OWN_PACK(column, 1, DEPTH + 1);
    FOR_EACH_ALONG_Y(sample, samples) {
        const int window = positions[sample] / PLACES, place = positions[sample] % PLACES;
        const int y = (window / OUT_WIDTH * POOL + place / POOL) * STRIDE - PAD + column / CHANNELS / SIZE;
        const int x = (window % OUT_WIDTH * POOL + place % POOL) * STRIDE - PAD + column / CHANNELS % SIZE;
        T value = column == DEPTH;
        if (column < DEPTH && inside(y, x))
            value = input[sample / draws * INPUTS + (y * WIDTH + x) * CHANNELS + column % CHANNELS];
        patches[sample * (DEPTH + 1) + column] = value;
    }
}

// responses[sample] = the pooled cotangent where a filter chose that position, and zero elsewhere.
KERNEL sample_responses(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                        const int* __restrict__ positions, T* __restrict__ responses, index_t samples, int draws) {
    OWN_PACK(filter, 1, FILTERS);
    FOR_EACH_ALONG_Y(sample, samples) {
        const int position = positions[sample];
        const index_t unit = sample / draws * OUTPUTS + position / PLACES * FILTERS + filter;
        responses[sample * FILTERS + filter] = choice[unit] == position % PLACES ? cotangent[unit] : T(0);
    }
}
