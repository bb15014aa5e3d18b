// One layer's part of J^T q before the product with its patches: the response at each unit's choice
// is the sum over k of weights[image, k] * jacobian[image, k, unit], and the others are zero.
// One thread writes one window. A warp reads each weight as a broadcast.

KERNEL hadamard_transpose(const T* __restrict__ jacobian, const T* __restrict__ weights,
                          const choice_t* __restrict__ choice, T* __restrict__ responses,
                          index_t images, int classes, int outputs, int filters, int places) {
    const unsigned unit = thread_x();
    if (unit >= (unsigned)outputs) return;
    const int first = first_response(unit, filters, places);
    FOR_EACH_ALONG_Y(image, images) {
        const int chosen = choice[image * outputs + unit];
        T sum = 0;
        if (chosen != DEAD) {
#pragma unroll 5
            for (int k = 0; k < classes; k++)
                sum += weights[image * classes + k] *
                       jacobian[(image * classes + k) * outputs + unit];
        }
        unpool(responses + image * outputs * places + first, sum, chosen, filters, places);
    }
}
