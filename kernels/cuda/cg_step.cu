// The two updates of a step of conjugate gradients, with their scalars in tallies.

// With step = fit / curvature: x += step search, residual -= step product, norm2 += |residual|^2.
// Nothing moves unless the step is positive and finite.
KERNEL cg_advance(T* __restrict__ x, T* __restrict__ residual, const T* __restrict__ search,
                  const T* __restrict__ product, const double* __restrict__ fit,
                  const double* __restrict__ curvature, double* __restrict__ norm2,
                  index_t length) {
    const double numerator = read_tally(fit), ratio = numerator / read_tally(curvature);
    const bool usable = ratio > 0 && ratio - ratio == 0;
    const T step = ratio;
    double sum = 0;
    FOR_EACH_ELEMENT(i, length) {
        T left = residual[i];
        if (usable) {
            x[i] += step * search[i];
            residual[i] = left -= step * product[i];
        }
        sum += (double)left * left;
    }
    add_to_tally(norm2, sum);
}

// search = scaled + (fit / old_fit) search
KERNEL cg_turn(T* __restrict__ search, const T* __restrict__ scaled, const double* __restrict__ fit,
               const double* __restrict__ old_fit, index_t length) {
    const double numerator = read_tally(fit);
    const T carried = numerator / read_tally(old_fit);
    FOR_EACH_ELEMENT(i, length) search[i] = scaled[i] + carried * search[i];
}
