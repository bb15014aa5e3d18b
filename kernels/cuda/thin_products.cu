// Tangents and weight gradients at the chosen units, for a first layer with a few channels; see
// tiles.cuh. A lane holds one whole filter, and reads its patch at its own choice. A window's few
// patches start in different banks, which ROW_GAP sees to, so each read is one broadcast.
// Those reads, and not the multiplications, bound its speed.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

// Calls use(the unit, its patch) for this thread's units. The warps share out the windows.
template <typename Use>
INLINE void each_unit(const Tile& tile, Use use) {
    ROLLED for (unsigned window = threadIdx.x / WARP; window < TILE_WINDOWS; window += WARPS) {
        const int unit = window * WARP + threadIdx.x % WARP;
        const unsigned place = larger(tile.choices[unit], 0);
        use(unit, tile.pixels + corner_of(window) + place / POOL * STRIDE * PITCH + place % POOL * STRIDE * SLAB);
    }
}

// Calls use(k, the patch's value k). Three channels are staged as four, to be read at once.
template <typename Use>
INLINE void each_value(const T* patch, Use use) {
    constexpr int N = widest(SLAB);
    UNROLL for (int tap = 0; tap < TAPS; tap++)
        UNROLL for (int c = 0; c < CHANNELS; c += N) {
            const Pack<T, N> values = load<N>(patch + tap / SIZE * PITCH + tap % SIZE * SLAB + c);
            UNROLL for (int v = 0; v < smaller(N, CHANNELS - c); v++) use(tap * CHANNELS + c + v, values[v]);
        }
}

// Filters pass through here, to be contiguous in global memory. Its rows are odd, for the banks.
typedef T Filters[WARP][DEPTH | 1];

template <typename Visit>
INLINE void each_weight(Visit visit) {
    for (unsigned k = threadIdx.x; k < WARP * DEPTH; k += THREADS)
        visit(k / DEPTH, k % DEPTH, has_filter(first_filter() + k / DEPTH) ? first_filter() * DEPTH + (int)k : -1);
}

TILED_KERNEL thin_respond(const T* __restrict__ input, const T* __restrict__ direction, const T* __restrict__ bias,
                    const choice_t* __restrict__ choice, const T* __restrict__ jacobian, T* __restrict__ result,
                    index_t images, int run, int first_slab, int add, int classes) {
    __shared__ Tile tile;
    __shared__ Filters filters;
    each_weight([&](int f, int k, int at) { filters[f][k] = at < 0 ? T(0) : direction[at]; });
    __syncthreads();
    T weights[DEPTH];
    UNROLL for (int k = 0; k < DEPTH; k++) weights[k] = filters[threadIdx.x % WARP][k];
    respond_over_items(tile, input, bias, choice, jacobian, result, images, run, first_slab, add, classes, [&] {
        each_unit(tile, [&](int unit, const T* patch) {
            T sums[2] = {};
            each_value(patch, [&](int k, T pixel) { sums[k % 2] = fma(weights[k], pixel, sums[k % 2]); });
            tile.values[unit] = sums[0] + sums[1];
        });
    });
}

// `parts` is (grid x, parameters). With one row to each run, that is the explicit Jacobian.
TILED_KERNEL thin_weight_gradient(const T* __restrict__ input, const choice_t* __restrict__ choice,
                            const T* __restrict__ cotangent, const T* __restrict__ weights, T* __restrict__ parts,
                            index_t rows_in_all, int rows, int run, int classes) {
    __shared__ Tile tile;
    __shared__ Filters filters;
    T sums[DEPTH] = {};
    parts += (index_t)blockIdx.x * PARAMETERS;
    sum_over_items(tile, input, choice, cotangent, weights, parts, rows_in_all, rows, run, classes, [&] {
        each_unit(tile, [&](int unit, const T* patch) {
            const T value = tile.choices[unit] == DEAD ? T(0) : tile.values[unit];
            each_value(patch, [&](int k, T pixel) { sums[k] = fma(value, pixel, sums[k]); });
        });
    });
    T(&own)[DEPTH | 1] = filters[threadIdx.x % WARP];
    ROLLED for (unsigned warp = 0; warp < WARPS; warp++) {
        if (threadIdx.x / WARP == warp) UNROLL for (int k = 0; k < DEPTH; k++) own[k] = warp ? own[k] + sums[k] : sums[k];
        __syncthreads();
    }
    each_weight([&](int f, int k, int at) {
        if (at >= 0) parts[at] = filters[f][k];
    });
}
