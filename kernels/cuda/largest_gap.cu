// For the tuner, which so compares two results without downloading them. Each block writes the largest
// difference in its part of the two, and then the largest right magnitude. A NaN counts as a huge gap.
// Launcher: backends/cuda/algebra.py. Reference: backends/algebra.py. Test: tests/backends/cuda/test_tuning.py.

template <typename E>
INLINE void compare(const E* found, const E* right, double* results, index_t length) {
    __shared__ double partial[2][WARPS];
    double own[2] = {};
    FOR_EACH_ELEMENT(i, length) {
        const double gap = fabs((double)found[i] - right[i]);
        own[0] = fmax(own[0], gap == gap ? gap : 1e300);
        own[1] = fmax(own[1], fabs((double)right[i]));
    }
    UNROLL for (int k = 0; k < 2; k++) {
        UNROLL for (int bit = WARP / 2; bit > 0; bit /= 2) own[k] = fmax(own[k], __shfl_xor_sync(0xffffffffu, own[k], bit));
        if (threadIdx.x % WARP == 0) partial[k][threadIdx.x / WARP] = own[k];
    }
    __syncthreads();
    if (threadIdx.x >= 2) return;
    double largest = 0;
    UNROLL for (int warp = 0; warp < WARPS; warp++) largest = fmax(largest, partial[threadIdx.x][warp]);
    results[2 * blockIdx.x + threadIdx.x] = largest;
}

KERNEL largest_gap(const T* found, const T* right, double* results, index_t length) { compare(found, right, results, length); }

KERNEL largest_gap_of_choices(const choice_t* found, const choice_t* right, double* results, index_t length) {
    compare(found, right, results, length);
}
