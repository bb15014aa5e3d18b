// One step of Adam. `rates` are the step and the scale of `square`, corrected for the zero start.

KERNEL adam_step(T* __restrict__ theta, T* __restrict__ mean, T* __restrict__ square,
                 const T* __restrict__ gradient, const double* __restrict__ rates, index_t length,
                 T mean_share, T square_share, T epsilon) {
    const T rate = rates[0], square_scale = rates[1];
    FOR_EACH_ELEMENT(i, length) {
        const T g = gradient[i];
        const T m = mean[i] + mean_share * (g - mean[i]);
        const T s = square[i] + square_share * (g * g - square[i]);
        mean[i] = m, square[i] = s;
        theta[i] -= rate * m / (sqrt(s * square_scale) + epsilon);
    }
}
