// The tangent of bias_relu_pool: output = the response at the choice + bias, or zero if DEAD.
// One thread makes one output.

KERNEL pool_select(const T* __restrict__ responses, const T* __restrict__ bias,
                   const choice_t* __restrict__ choice, T* __restrict__ output, index_t images,
                   int outputs, int filters, int places) {
    const unsigned unit = thread_x();
    if (unit >= (unsigned)outputs) return;
    const int first = first_response(unit, filters, places);
    const T own_bias = bias[unit % filters];
    FOR_EACH_ALONG_Y(image, images) {
        const T* window = responses + image * outputs * places + first;
        const int chosen = choice[image * outputs + unit];
        output[image * outputs + unit] =
            chosen == DEAD ? T(0) : window[chosen * filters] + own_bias;
    }
}
