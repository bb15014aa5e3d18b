// The forward pass of an activation, whose `formula` gives its value and its slope. The slopes are saved.
// A rescaling of each channel may come first, which then costs no trip through memory.
// Launcher: backends/cuda/activating.py.

#define ACTIVATING_OPERANDS const T *weights, const T *first, const flag_t *input_peak, index_t images, T *saved, RESULT_OPERANDS
#define ACTIVATING_ARGUMENTS weights, first, input_peak, images, saved, result, peak, COPY_ARGUMENTS

template <bool RESCALES>
INLINE void activate(ACTIVATING_OPERANDS) {
    const Copy narrow(COPY_ARGUMENTS, images, [&] {
        const float bound = ceiling_of(input_peak);
        return activated_bound(RESCALES ? rescaled_bound(weights, bound) : bound);
    });
    OWN_VALUES(at, CV, OUTPUTS);
    const int channel = at % CHANNELS, spot = narrow.spot_of(at / CHANNELS);
    const Values weight = RESCALES ? parameters_at(weights + channel) : Values{};
    const Values bias = RESCALES ? parameters_at(weights + CHANNELS + channel) : Values{};
    Largest largest;
    FOR_EACH_ALONG_Y(image, images) {
        const Values inputs = load_whole<CV>(first + image * OUTPUTS + at);
        Values values, slopes;
        UNROLL for (int v = 0; v < CV; v++) formula(&values[v], &slopes[v], RESCALES ? weight[v] * inputs[v] + bias[v] : inputs[v]);
        if (result) store_whole(result + image * OUTPUTS + at, values);
        if (saved) store_whole(saved + image * OUTPUTS + at, slopes);
        narrow.write(image, spot, channel, values);
        largest.see(values);
    }
    largest.note(peak);
}
