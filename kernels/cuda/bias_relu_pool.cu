// output = relu(max over the window of responses + bias), and the place of that maximum.
// The first of equal values wins, and a NaN stays alive, to be seen. One thread makes one output.

KERNEL bias_relu_pool(const T* __restrict__ responses, const T* __restrict__ bias,
                      T* __restrict__ output, choice_t* __restrict__ choice, index_t images,
                      int outputs, int filters, int places, int relu) {
    const unsigned unit = thread_x();
    if (unit >= (unsigned)outputs) return;
    const int first = first_response(unit, filters, places);
    const T own_bias = bias[unit % filters];
    FOR_EACH_ALONG_Y(image, images) {
        const T* window = responses + image * outputs * places + first;
        T best = window[0] + own_bias;
        int chosen = 0;
        for (int place = 1; place < places; place++) {
            const T value = window[place * filters] + own_bias;
            if (value > best || value != value) best = value, chosen = place;
        }
        const bool dead = relu && best <= T(0);
        output[image * outputs + unit] = dead ? T(0) : best;
        choice[image * outputs + unit] = dead ? DEAD : chosen;
    }
}
