// One node's share of Jv: total[image, k] += the sum over units of
// jacobian[image, k, unit] * (the response at the unit's choice + bias).
//
// A block takes one image (grid x) and up to CLASS_TILE classes (grid y). A thread fetches its chosen
// responses once for all of them, and has that many independent loads of the Jacobian in flight.
// Launcher: backends/cuda/im2col.py. Reference: backends/numpy/operations.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL hadamard(const T* __restrict__ jacobian, const T* __restrict__ responses,
                const T* __restrict__ bias, const choice_t* __restrict__ choice, T* __restrict__ total, int classes) {
    const index_t image = blockIdx.x;
    const int first = blockIdx.y * CLASS_TILE;
    jacobian += (image * classes + first) * OUTPUTS;
    responses += image * OUTPUTS * PLACES;
    choice += image * OUTPUTS;

    T sum[CLASS_TILE] = {};
    ROLLED for (unsigned unit = threadIdx.x * FV; unit < OUTPUTS; unit += THREADS * FV) {
        const Units values = select(responses + first_response(unit), load<FV>(choice + unit), load_biases(bias, unit));
        add_rows(sum, jacobian + unit, classes - first, values);
    }
    sum_to_classes(total + image * classes + first, classes - first, sum, true);
}
