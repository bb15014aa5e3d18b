// An activation; see activating.cuh. Its slopes are saved, so a derivative is one multiplication.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/activation.py. Test: tests/nn/test_every_layer.py.

KERNEL elementwise_forward(ACTIVATING_OPERANDS) { activate<false>(ACTIVATING_ARGUMENTS); }

INLINE void by_slopes(T* result, flag_t* peak, const T* slopes, const T* source, index_t all_rows, int rows) {
    OWN_VALUES(at, CV, OUTPUTS);
    Largest largest;
    FOR_EACH_ALONG_Y(row, all_rows) {
        const Values own = load<CV>(slopes + row / rows * OUTPUTS + at);
        Values values = load<CV>(source + row * OUTPUTS + at);
        UNROLL for (int v = 0; v < CV; v++) values[v] *= own[v];
        store(result + row * OUTPUTS + at, values);
        largest.see(values);
    }
    largest.note(peak);
}

KERNEL elementwise_tangent(TANGENT_OPERANDS) { by_slopes(result, nullptr, second, moved, all_rows, 1); }

KERNEL elementwise_transpose(TRANSPOSE_OPERANDS) { by_slopes(result, peak, second, cotangent, all_rows, rows); }
