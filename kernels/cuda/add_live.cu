// result = base + extra, without the dead units of extra, for (images, rows, outputs).
// The base, the choices and the peak may be null.
// Launcher: backends/cuda/common.py. Reference: backends/numpy/operations.py. Test: tests/backends/test_agreement.py.

KERNEL add_live(const T* base, const T* extra, const choice_t* choice, T* result, flag_t* peak, index_t images, int rows) {
    OWN_PACK(unit, FV, OUTPUTS);
    Largest largest;
    FOR_EACH_ALONG_Y(image, images) {
        const Choices chosen = choice ? load<FV>(choice + image * OUTPUTS + unit) : Choices{};
        for (index_t row = image * rows; row < (image + 1) * rows; row++) {
            const Units added = load<FV>(extra + row * OUTPUTS + unit);
            Units sum = base ? load<FV>(base + row * OUTPUTS + unit) : Units{};
            UNROLL for (int v = 0; v < FV; v++) sum[v] += chosen[v] == DEAD ? T(0) : added[v];
            store(result + row * OUTPUTS + unit, sum);
            largest.see(sum);
        }
    }
    largest.note(peak);
}
