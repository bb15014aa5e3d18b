// damped = factor + shift I, in double. The tallies hold the mean diagonals of this Kronecker factor
// and of its partner; `Damping` in algebra.py has the formula of the shift.
// Launcher: backends/cuda/algebra.py. Reference: backends/algebra.py. Test: tests/backends/test_agreement.py.

KERNEL damp_factor(double* __restrict__ damped, const T* __restrict__ factor,
                   const double* __restrict__ own, const double* __restrict__ partner, int side,
                   double damping, double least, double tiny) {
    const double mean = read_tally(own), other = read_tally(partner);
    const double balance = (mean < tiny ? tiny : mean) / (other < tiny ? tiny : other);
    const double shift = sqrt(damping * balance) + least * mean + tiny;
    for (unsigned i = thread_x(); i < side * side; i += gridDim.x * THREADS) damped[i] = factor[i] + (i % (side + 1) ? 0 : shift);
}

// The inverse back in T, from the triangle that cuSOLVER leaves above the diagonal. A status that is
// not zero says that the factor was not positive, and gives NaN, which the solvers look for.
KERNEL narrow_inverse(T* __restrict__ narrow, const double* __restrict__ inverse, const int* __restrict__ statuses, int side) {
    const bool failed = statuses[0] || statuses[1];
    for (unsigned i = thread_x(); i < side * side; i += gridDim.x * THREADS) {
        const unsigned row = i / side, column = i % side;
        narrow[i] = failed ? __int_as_float(0x7fc00000) : inverse[row < column ? i : column * side + row];
    }
}
