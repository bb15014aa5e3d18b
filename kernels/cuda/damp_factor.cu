// damped = factor + shift I, in double. The tallies hold the mean diagonals of this Kronecker factor
// and of its partner; Algebra.damped_inverse has the formula of the shift.

KERNEL damp_factor(double* __restrict__ damped, const T* __restrict__ factor,
                   const double* __restrict__ own, const double* __restrict__ partner, int side,
                   double damping, double least, double tiny) {
    const double mean = read_tally(own), other = read_tally(partner);
    const double balance = (mean < tiny ? tiny : mean) / (other < tiny ? tiny : other);
    const double shift = sqrt(damping * balance) + least * mean + tiny;
    FOR_EACH_ELEMENT(i, (index_t)side * side) damped[i] = factor[i] + (i % (side + 1) ? 0 : shift);
}

// The inverse, which is taken in double and is symmetric, back in T.
KERNEL narrow_inverse(T* __restrict__ narrow, const double* __restrict__ inverse, index_t length) {
    FOR_EACH_ELEMENT(i, length) narrow[i] = inverse[i];
}
