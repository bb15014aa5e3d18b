// One step of Adam. The rate and `square_scale` hold the corrections for the moments' zero start.

KERNEL adam_step(T* __restrict__ theta, T* __restrict__ mean, T* __restrict__ square,
                 const T* __restrict__ gradient, index_t length, T mean_share, T square_share,
                 T rate, T square_scale, T epsilon) {
    FOR_EACH_ELEMENT(i, length) {
        const T g = gradient[i];
        const T m = mean[i] + mean_share * (g - mean[i]);
        const T s = square[i] + square_share * (g * g - square[i]);
        mean[i] = m, square[i] = s;
        theta[i] -= rate * m / (sqrt(s * square_scale) + epsilon);
    }
}
