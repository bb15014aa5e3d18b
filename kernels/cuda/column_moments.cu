// The mean and the variance of each column over each `run` of rows, as (runs, 2, columns). A block takes a warp's
// width of the columns, and its warps share out the run. The sums are about the run's first row, and in double.
// Launcher: backends/cuda/algebra.py. Reference: backends/algebra.py. Test: tests/backends/cuda/test_norms.py.

KERNEL column_moments(const T* __restrict__ matrix, T* __restrict__ moments, index_t rows, int columns, int run) {
    __shared__ double partial[2][WARPS][WARP];
    const int lane = threadIdx.x % WARP, column = blockIdx.x * WARP + lane;
    const index_t first = (index_t)blockIdx.y * run;
    const int count = rows - first < run ? (int)(rows - first) : run;
    matrix += first * columns + smaller(column, columns - 1);
    const double origin = matrix[0];
    double sum = 0, squares = 0;
    _Pragma("unroll 8") for (int row = threadIdx.x / WARP; row < count; row += WARPS) {
        const double value = matrix[(index_t)row * columns] - origin;
        sum += value, squares += value * value;
    }
    partial[0][threadIdx.x / WARP][lane] = sum, partial[1][threadIdx.x / WARP][lane] = squares;
    __syncthreads();
    if (threadIdx.x >= WARP || column >= columns) return;
    UNROLL for (int warp = 1; warp < WARPS; warp++) sum += partial[0][warp][lane], squares += partial[1][warp][lane];
    const double mean = sum / count, variance = squares / count - mean * mean;
    moments += (index_t)blockIdx.y * 2 * columns + column;
    moments[0] = origin + mean;
    moments[columns] = variance < 0 ? 0 : variance;
}
