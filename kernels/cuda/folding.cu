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

// Most of a network's weights lie in some 2,000 channels, which are few warps for a large GPU. To keep its
// memory busy, each lane loads this many values of a row before it uses or stores any.
constexpr int IN_FLIGHT = 8;

INLINE T at(const T* vector, index_t offset, T otherwise) { return offset < 0 ? otherwise : vector[offset]; }

struct Coefficients {
    const T* filter;
    int depth;
    T inverse, gain, centre, slope, bias_share = 1, least_square;

    INLINE Coefficients(const Channel& own, T epsilon, int kind, const T* theta, T least_gain, T least_length) {
        // Only a gain's share needs the filter, unless the weights themselves are folded.
        filter = own.weight >= 0 && (own.trains_gain || kind == VALUE) ? theta + own.weight : nullptr;
        depth = own.depth;
        inverse = own.variance < 0 ? T(1) : 1 / sqrt(theta[own.variance] + epsilon);
        gain = at(theta, own.gain, 1);
        centre = (at(theta, own.bias, 0) - at(theta, own.mean, 0)) * inverse;
        slope = gain * inverse;
        least_square = own.trains_weight ? least_length * least_length : 0;
        if (kind != GRADIENT) return;
        slope = gain / (inverse * (gain * gain + (own.gain < 0 ? 0 : least_gain * least_gain)));
        if (own.trains_bias && own.trains_shift) bias_share = 0.5;
    }

    // visit(i, inverse * filter[i], row[i]) for the lane's share of the weights. A null row is zeros.
    template <typename Visit>
    INLINE void each_weight(const T* row, Visit visit) const {
        ROLLED for (int first = threadIdx.x % WARP; first < depth; first += IN_FLIGHT * WARP) {
            T weights[IN_FLIGHT], values[IN_FLIGHT];
            UNROLL for (int k = 0; k < IN_FLIGHT; k++) {
                const int i = first + k * WARP;
                weights[k] = filter && i < depth ? filter[i] : 1;
                values[k] = row && i < depth ? row[i] : 0;
            }
            UNROLL for (int k = 0; k < IN_FLIGHT; k++)
                if (first + k * WARP < depth) visit(first + k * WARP, inverse * weights[k], values[k]);
        }
    }

    // The scaled filter's product with a row, and its squared length, in one pass.
    INLINE void measure(const T* row, T& along, T& squared_length) const {
        T product = 0, squares = 0;
        each_weight(row, [&](int, T scaled, T value) { product += value * scaled, squares += scaled * scaled; });
        along = warp_total(product);
        squared_length = warp_total(squares) + least_square;
    }
};

KERNEL fold_forth(const Channel* channels, const T* epsilons, int count, int kind, const T* theta, const T* vectors,
                  T* all_folded, index_t rows, index_t size, index_t folded_size, T least_gain, T least_length) {
    const int channel = thread_x() / WARP;
    if (channel >= count) return;
    const Channel own = channels[channel];
    const Coefficients c(own, epsilons[channel], kind, theta, least_gain, least_length);
    FOR_EACH_ALONG_Y(row, rows) {
        const T* vector = vectors + row * size;
        const T* moves = own.trains_weight && kind != VALUE ? vector + own.weight : nullptr;
        T* folded = all_folded + row * folded_size;
        T gain = c.gain, bias = at(theta, own.shift, 0);
        if (kind != VALUE) {
            gain = own.trains_gain ? vector[own.gain] : 0;
            bias = own.trains_bias ? c.slope * vector[own.bias] : 0;
            bias = c.bias_share * (own.trains_shift ? bias + vector[own.shift] : bias);
        }
        if (own.trains_gain && kind == GRADIENT) {
            T along, squared_length;
            c.measure(moves, along, squared_length);
            gain = (gain - c.slope * along - c.centre * bias) / squared_length;
        } else {
            bias += c.centre * gain;
        }
        T* result = folded + own.folded_weight;
        c.each_weight(moves, [&](int i, T scaled, T value) { result[i] = c.slope * value + gain * scaled; });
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
        // The gain's share of a step comes off the weights, so it takes a pass before theirs. Its gradient does not.
        T along = 0, squared_length, taken = 0;
        if (own.trains_gain && (kind == GRADIENT || !own.trains_weight)) {
            c.measure(weight, along, squared_length);
            if (kind == GRADIENT) taken = along / squared_length;
        }
        if (own.trains_weight) {
            T* result = vector + own.weight;
            T product = 0;
            c.each_weight(weight, [&](int i, T scaled, T value) {
                result[i] = c.slope * (value - taken * scaled);
                product += value * scaled;
            });
            along = warp_total(product);
        }
        if (threadIdx.x % WARP) continue;
        const T bias = c.bias_share * (folded_bias - c.centre * taken);
        if (own.trains_gain) vector[own.gain] = kind == GRADIENT ? taken : along + c.centre * folded_bias;
        if (own.trains_bias) vector[own.bias] = c.slope * bias;
        if (own.trains_shift) vector[own.shift] = bias;
    }
}
