// total += the sum of (count, length) parts, in a fixed order, so that results repeat exactly.
// A block takes a warp's width of the total, and its warps share out the parts.

KERNEL add_parts(T* __restrict__ total, const T* __restrict__ parts, index_t length, int count) {
    __shared__ T partial[WARPS][WARP];
    const index_t at = (index_t)blockIdx.x * WARP + threadIdx.x % WARP;
    T sum = 0;
    if (at < length) _Pragma("unroll 8") for (int part = threadIdx.x / WARP; part < count; part += WARPS) sum += parts[part * length + at];
    partial[threadIdx.x / WARP][threadIdx.x % WARP] = sum;
    __syncthreads();
    if (threadIdx.x >= WARP || at >= length) return;
    UNROLL for (int warp = 1; warp < WARPS; warp++) sum += partial[warp][threadIdx.x];
    total[at] += sum;
}
