// One layer's share of Jv: total[image, k] += the sum over units of
// jacobian[image, k, unit] * (the response at the unit's choice + bias).
//
// A block takes one image (grid x) and up to CLASS_TILE classes (grid y). A thread fetches a chosen
// response once for all of them, and has that many independent loads of the Jacobian in flight.

constexpr int CLASS_TILE = 10;

KERNEL hadamard(const T* __restrict__ jacobian, const T* __restrict__ responses,
                const T* __restrict__ bias, const choice_t* __restrict__ choice,
                T* __restrict__ total, int classes, int outputs, int filters, int places) {
    __shared__ T partial[CLASS_TILE][WARPS];
    const index_t image = blockIdx.x;
    const int first_class = blockIdx.y * CLASS_TILE;
    const int tile = classes - first_class < CLASS_TILE ? classes - first_class : CLASS_TILE;
    jacobian += (image * classes + first_class) * outputs;
    responses += image * outputs * places;
    choice += image * outputs;

    T sum[CLASS_TILE] = {};
    for (unsigned unit = threadIdx.x; unit < (unsigned)outputs; unit += THREADS) {
        const int chosen = choice[unit];
        if (chosen == DEAD) continue;
        const T value = responses[first_response(unit, filters, places) + chosen * filters] +
                        bias[unit % filters];
#pragma unroll
        for (int k = 0; k < CLASS_TILE; k++)
            if (k < tile) sum[k] += jacobian[(index_t)k * outputs + unit] * value;
    }
#pragma unroll
    for (int k = 0; k < CLASS_TILE; k++) {
        if (k >= tile) break;
        const T own = warp_sum(sum[k]);
        if (threadIdx.x % WARP == 0) partial[k][threadIdx.x / WARP] = own;
    }
    __syncthreads();
    if (threadIdx.x < (unsigned)tile) {
        T block_total = 0;
#pragma unroll
        for (int warp = 0; warp < WARPS; warp++) block_total += partial[threadIdx.x][warp];
        total[image * classes + first_class + threadIdx.x] += block_total;
    }
}
