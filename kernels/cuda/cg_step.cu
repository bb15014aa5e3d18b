// One step of conjugate gradients on (G + damping I), in three launches with one grid of at most
// THREADS blocks. Each leaves one partial sum a block, and every block of the next adds them up
// for itself: the scalars stay on the device, with no atomics. Sums are in double.

#define FOR_EACH_ELEMENT(i, length) \
    for (index_t i = thread_x(); i < (length); i += (index_t)gridDim.x * THREADS)

// The block's sum, in all its threads.
__device__ inline double block_sum(double value) {
    __shared__ double partial[WARPS];
    value = warp_sum(value);
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
#pragma unroll
    for (int warp = 0; warp < WARPS; warp++) total += partial[warp];
    __syncthreads();  // before the next call overwrites `partial`
    return total;
}

__device__ inline double grid_sum(const double* parts) {
    return block_sum(threadIdx.x < gridDim.x ? parts[threadIdx.x] : 0.0);
}

// product += damping * search; the curvature is search . product
KERNEL cg_curvature(T* __restrict__ product, const T* __restrict__ search,
                    double* __restrict__ curvature_parts, index_t length, T damping) {
    double sum = 0;
    FOR_EACH_ELEMENT(i, length) {
        const T damped = product[i] + damping * search[i];
        product[i] = damped;
        sum += (double)search[i] * damped;
    }
    sum = block_sum(sum);
    if (threadIdx.x == 0) curvature_parts[blockIdx.x] = sum;
}

// Moves x and the residual, unless the curvature is not positive and finite. scalars[0] = curvature
KERNEL cg_advance(T* __restrict__ x, T* __restrict__ residual, const T* __restrict__ search,
                  const T* __restrict__ product, const double* __restrict__ curvature_parts,
                  double* __restrict__ norm_parts, double* __restrict__ scalars, index_t length,
                  double norm2) {
    const double curvature = grid_sum(curvature_parts);
    const bool usable = curvature > 0 && curvature - curvature == 0;
    const T step = usable ? norm2 / curvature : 0;
    double sum = 0;
    FOR_EACH_ELEMENT(i, length) {
        T left = residual[i];
        if (usable) {
            x[i] += step * search[i];
            residual[i] = left -= step * product[i];
        }
        sum += (double)left * left;
    }
    sum = block_sum(sum);
    if (threadIdx.x == 0) norm_parts[blockIdx.x] = sum;
    if (thread_x() == 0) scalars[0] = curvature;
}

// The next search direction. scalars[1] = the residual's new squared norm
KERNEL cg_turn(T* __restrict__ search, const T* __restrict__ residual,
               const double* __restrict__ norm_parts, double* __restrict__ scalars, index_t length,
               double norm2) {
    const double new_norm2 = grid_sum(norm_parts);
    const T carried = new_norm2 / norm2;
    FOR_EACH_ELEMENT(i, length) search[i] = residual[i] + carried * search[i];
    if (thread_x() == 0) scalars[1] = new_norm2;
}
