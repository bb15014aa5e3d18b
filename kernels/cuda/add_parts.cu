// total += the first `length` values of each of (count, stride) parts, in a fixed order, so that
// results repeat exactly. A block takes a warp's width of the total, and its warps share out the parts.
// Launcher: backends/cuda/common.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

KERNEL add_parts(T* __restrict__ total, const T* __restrict__ parts, index_t length, index_t stride, int count) {
    __shared__ T partial[WARPS][WARP];
    const index_t at = (index_t)blockIdx.x * WARP + threadIdx.x % WARP;
    T sum = 0;
    if (at < length) _Pragma("unroll 8") for (int part = threadIdx.x / WARP; part < count; part += WARPS) sum += parts[part * stride + at];
    partial[threadIdx.x / WARP][threadIdx.x % WARP] = sum;
    __syncthreads();
    if (threadIdx.x >= WARP || at >= length) return;
    UNROLL for (int warp = 1; warp < WARPS; warp++) sum += partial[warp][threadIdx.x];
    total[at] += sum;
}

// The same where the total is long, so that a thread can take all the parts of a few values.
KERNEL add_long_parts(T* __restrict__ total, const T* __restrict__ parts, index_t length, index_t stride, int count) {
    constexpr int OWN = 4;
    const index_t first = (index_t)blockIdx.x * OWN * THREADS + threadIdx.x;
    T sums[OWN];
    UNROLL for (int k = 0; k < OWN; k++) sums[k] = first + k * THREADS < length ? total[first + k * THREADS] : T(0);
    _Pragma("unroll 4") for (int part = 0; part < count; part++)
        UNROLL for (int k = 0; k < OWN; k++)
            if (first + k * THREADS < length) sums[k] += parts[part * stride + first + k * THREADS];
    UNROLL for (int k = 0; k < OWN; k++)
        if (first + k * THREADS < length) total[first + k * THREADS] = sums[k];
}
