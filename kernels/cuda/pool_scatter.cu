// The transpose of pool_select, for a cotangent of (images, rows, outputs).
// One thread writes a whole window, zeros included, so nothing is cleared first.

KERNEL pool_scatter(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                    T* __restrict__ responses, index_t images, int rows, int outputs, int filters,
                    int places) {
    const unsigned unit = thread_x();
    if (unit >= (unsigned)outputs) return;
    const int first = first_response(unit, filters, places);
    FOR_EACH_ALONG_Y(image, images) {
        const int chosen = choice[image * outputs + unit];
        for (index_t row = image * rows; row < (image + 1) * rows; row++)
            unpool(responses + row * outputs * places + first, cotangent[row * outputs + unit],
                   chosen, filters, places);
    }
}
