// Between θ and the folded weights. A warp takes one channel of a node's output, and y counts vectors.
// Launcher: backends/cuda/folding.py. Reference: backends/fold_kernels.py, which has the formulas.
// Test: tests/backends/test_folding.py.

enum : int { VALUE, TANGENT, GRADIENT };

// Offsets are negative for what is absent.
struct Channel {
    index_t depth, folded_weight, folded_bias;
    index_t weight, bias, gain, shift, mean, variance;
    index_t trains_weight, trains_bias, trains_gain, trains_shift;
};

#define FOR_EACH_WEIGHT(i, own) for (index_t i = threadIdx.x % WARP; i < (own).depth; i += WARP)

INLINE T at(const T* vector, index_t offset, T otherwise) { return offset < 0 ? otherwise : vector[offset]; }

struct Coefficients {
    const T* filter;
    T inverse, gain, centre, slope, bias_share = 1, squared_length = 1;

    INLINE Coefficients(const Channel& own, T epsilon, int kind, const T* theta, T least_gain, T least_length) {
        filter = own.weight < 0 ? nullptr : theta + own.weight;
        inverse = own.variance < 0 ? T(1) : 1 / sqrt(theta[own.variance] + epsilon);
        gain = at(theta, own.gain, 1);
        centre = (at(theta, own.bias, 0) - at(theta, own.mean, 0)) * inverse;
        slope = gain * inverse;
        if (kind != GRADIENT) return;
        slope = gain / (inverse * (gain * gain + (own.gain < 0 ? 0 : least_gain * least_gain)));
        if (own.trains_bias && own.trains_shift) bias_share = 0.5;
        if (!own.trains_gain) return;
        T sum = 0;
        FOR_EACH_WEIGHT(i, own) sum += scaled(i) * scaled(i);
        squared_length = warp_total(sum) + (own.trains_weight ? least_length * least_length : 0);
    }

    INLINE T scaled(index_t i) const { return filter ? inverse * filter[i] : inverse; }

    INLINE T along(const Channel& own, const T* row) const {
        T sum = 0;
        FOR_EACH_WEIGHT(i, own) sum += row[i] * scaled(i);
        return warp_total(sum);
    }
};

KERNEL fold_forth(const Channel* channels, const T* epsilons, int count, int kind, const T* theta, const T* vectors,
                  T* all_folded, index_t rows, index_t size, index_t folded_size, T least_gain, T least_length) {
    const int channel = thread_x() / WARP;
    if (channel >= count) return;
    const Channel own = channels[channel];
    const Coefficients c(own, epsilons[channel], kind, theta, least_gain, least_length);
    const bool moves = own.trains_weight && kind != VALUE;
    FOR_EACH_ALONG_Y(row, rows) {
        const T* vector = vectors + row * size;
        T* folded = all_folded + row * folded_size;
        T gain = c.gain, bias = at(theta, own.shift, 0);
        if (kind != VALUE) {
            gain = own.trains_gain ? vector[own.gain] : 0;
            bias = own.trains_bias ? c.slope * vector[own.bias] : 0;
            bias = c.bias_share * (own.trains_shift ? bias + vector[own.shift] : bias);
        }
        if (own.trains_gain && kind == GRADIENT) {
            const T along = moves ? c.slope * c.along(own, vector + own.weight) : 0;
            gain = (gain - along - c.centre * bias) / c.squared_length;
        } else {
            bias += c.centre * gain;
        }
        FOR_EACH_WEIGHT(i, own)
            folded[own.folded_weight + i] = (moves ? c.slope * vector[own.weight + i] : 0) + gain * c.scaled(i);
        if (threadIdx.x % WARP == 0) folded[own.folded_bias] = bias;
    }
}

KERNEL fold_back(const Channel* channels, const T* epsilons, int count, int kind, const T* theta, const T* all_folded,
                 T* vectors, index_t rows, index_t folded_size, index_t size, T least_gain, T least_length) {
    const int channel = thread_x() / WARP;
    if (channel >= count) return;
    const Channel own = channels[channel];
    if (!(own.trains_weight || own.trains_bias || own.trains_gain || own.trains_shift)) return;
    const Coefficients c(own, epsilons[channel], kind, theta, least_gain, least_length);
    FOR_EACH_ALONG_Y(row, rows) {
        const T* weight = all_folded + row * folded_size + own.folded_weight;
        T* vector = vectors + row * size;
        const T folded_bias = all_folded[row * folded_size + own.folded_bias];
        const T along = own.trains_gain ? c.along(own, weight) : 0;
        const T taken = kind == GRADIENT ? along / c.squared_length : 0;
        if (own.trains_weight) FOR_EACH_WEIGHT(i, own) vector[own.weight + i] = c.slope * (weight[i] - taken * c.scaled(i));
        if (threadIdx.x % WARP) continue;
        const T bias = c.bias_share * (folded_bias - c.centre * taken);
        if (own.trains_gain) vector[own.gain] = kind == GRADIENT ? taken : along + c.centre * folded_bias;
        if (own.trains_bias) vector[own.bias] = c.slope * bias;
        if (own.trains_shift) vector[own.shift] = bias;
    }
}
