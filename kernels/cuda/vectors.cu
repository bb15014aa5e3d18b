// out = a x + b y, for matrices whose rows lie `*_step` apart. `out` may be x or y, and y may be null.
// Launcher: backends/cuda/algebra.py. Reference: backends/algebra.py. Test: tests/backends/test_agreement.py.

KERNEL combine(T* out, const T* x, const T* y, index_t rows, int columns, index_t out_step,
               index_t x_step, index_t y_step, T a, T b) {
    const unsigned column = thread_x();
    if (column >= (unsigned)columns) return;
    FOR_EACH_ALONG_Y(row, rows) {
        const T scaled = a * x[row * x_step + column];
        out[row * out_step + column] = y ? scaled + b * y[row * y_step + column] : scaled;
    }
}

// tally += scale * x . y, with x's elements `step` apart. A null y is all ones.
KERNEL add_dot(double* __restrict__ tally, const T* __restrict__ x, const T* __restrict__ y,
               index_t length, index_t step, double scale) {
    double sum = 0;
    FOR_EACH_ELEMENT(i, length) sum += (double)x[i * step] * (y ? y[i] : T(1));
    add_to_tally(tally, scale * sum);
}
