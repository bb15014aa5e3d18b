// One side of S^-1 [W b] A^-1, for every layer in one launch. Both vectors are folded weights.
// A block makes one square of the result, which its row of `tasks` describes.
// Launcher: backends/cuda/algebra.py. Reference: backends/algebra.py. Test: tests/backends/test_agreement.py.

struct Task {
    const T* inverse;  // symmetric, for the filters or the columns from `start` on
    index_t start, size, offset, filters, depth, first_filter, first_column;
};

KERNEL kronecker_product(const index_t* __restrict__ tasks, const T* __restrict__ vector, T* __restrict__ result,
                         int from_left) {
    __shared__ __align__(16) T left[WARP][WARP];
    __shared__ T right[WARP][WARP];
    const Task task = ((const Task*)tasks)[blockIdx.x];
    const int start = task.start, size = task.size, filters = task.filters, depth = task.depth;
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, column = task.first_column + lane;
    const auto place = [&](int f, int k) { return task.offset + (k < depth ? f * depth + k : filters * depth + f); };
    const auto of_vector = [&](int f, int k) { return f < filters && k <= depth ? vector[place(f, k)] : T(0); };
    const auto of_inverse = [&](int i, int j) {
        return i < start + size && j < start + size ? task.inverse[(i - start) * size + j - start] : T(0);
    };
    constexpr int ROWS = WARP / WARPS, N = widest(WARP);
    T sums[ROWS] = {};
    ROLLED for (int inner = start; inner < start + size; inner += WARP) {
        UNROLL for (int r = 0; r < ROWS; r++) {
            const int row = r * WARPS + warp, f = task.first_filter + row;
            const bool across = inner + lane < start + size, down = inner + row < start + size;
            left[row][lane] = !across ? T(0) : from_left ? of_inverse(f, inner + lane) : of_vector(f, inner + lane);
            right[row][lane] = !down ? T(0) : from_left ? of_vector(inner + row, column) : of_inverse(inner + row, column);
        }
        __syncthreads();
        _Pragma("unroll 4") for (int k = 0; k < WARP; k += N)
            UNROLL for (int r = 0; r < ROWS; r++) {
                const Pack<T, N> own = load<N>(&left[r * WARPS + warp][k]);
                UNROLL for (int v = 0; v < N; v++) sums[r] = fma(own[v], right[k + v][lane], sums[r]);
            }
        __syncthreads();
    }
    UNROLL for (int r = 0; r < ROWS; r++) {
        const int f = task.first_filter + r * WARPS + warp;
        if (f < filters && column <= depth && (from_left ? f : column) < start + size) result[place(f, column)] = sums[r];
    }
}
