// Products with a Jacobian that is stored against the node's parameters, (images, classes,
// parameters). They only stream it, as cuBLAS would, but a CUDA graph can hold them.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

constexpr int PV = widest(PARAMETERS);

// total[image, k] += jacobian[image, k] . direction. A block takes one image and CLASS_TILE classes.
KERNEL explicit_product(const T* __restrict__ jacobian, const T* __restrict__ direction, T* __restrict__ total, int classes) {
    const int first = blockIdx.y * CLASS_TILE, left = classes - first;
    jacobian += ((index_t)blockIdx.x * classes + first) * PARAMETERS;
    T sum[CLASS_TILE] = {};
    _Pragma("unroll 2") for (unsigned at = threadIdx.x; at < PARAMETERS; at += THREADS) {
        const T value = direction[at];
        UNROLL for (int k = 0; k < CLASS_TILE; k++)
            sum[k] = fma(k < left ? jacobian[(index_t)k * PARAMETERS + at] : T(0), value, sum[k]);
    }
    sum_to_classes(total + (index_t)blockIdx.x * classes + first, left, sum, true);
}

// parts[grid y] = the sum over its run of rows of weights[row] * jacobian[row].
KERNEL explicit_transpose(const T* __restrict__ jacobian, const T* __restrict__ weights, T* __restrict__ parts,
                          index_t rows, int run) {
    OWN_PACK(at, PV, PARAMETERS);
    Pack<T, PV> sum = {};
    const index_t first = (index_t)blockIdx.y * run;
    const int count = min((index_t)run, rows - first);
    _Pragma("unroll 8") for (int k = 0; k < count; k++) {
        const Pack<T, PV> values = load<PV>(jacobian + (first + k) * PARAMETERS + at);
        const T weight = weights[first + k];
        UNROLL for (int v = 0; v < PV; v++) sum[v] = fma(weight, values[v], sum[v]);
    }
    store(parts + (index_t)blockIdx.y * PARAMETERS + at, sum);
}
