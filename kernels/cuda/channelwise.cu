// weight * normalised + bias, as in gpunewton/nn/layers/norms.py. The module defines NORMALISES,
// PER_PIXEL, GROUPS and EPSILON.
//
// A set is the values that are normalised together. A warp takes a pixel's, and a block takes a
// group's at all pixels. Each set's mean, and one over its spread, are saved.
// With ACTIVATES, a mere rescaling does the forward pass of the activation after it; see activating.cuh.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/norms.py. Test: tests/nn/test_every_layer.py.

constexpr int SETS = PER_PIXEL ? PIXELS : GROUPS, SET_CHANNELS = CHANNELS / GROUPS, SET_VALUES = OUTPUTS / SETS;
constexpr int TEAM = PER_PIXEL ? WARP : THREADS, TEAMS = THREADS / TEAM;

// `number` counts the sets of all rows.
#define EACH_SET(number) \
    for (index_t number = (index_t)blockIdx.x * TEAMS + threadIdx.x / TEAM; number < all_rows * SETS; number += (index_t)gridDim.x * TEAMS)

// Calls visit(the value's place in its image, its channel) for this thread's share of a set.
template <typename Visit>
INLINE void each_value(int set, Visit visit) {
    for (int k = threadIdx.x % TEAM; k < SET_VALUES; k += TEAM) {
        const int at = set * SET_CHANNELS + k / SET_CHANNELS * CHANNELS + k % SET_CHANNELS;
        visit(at, PER_PIXEL ? k : at % CHANNELS);
    }
}

INLINE T set_mean(T sum) {
    if constexpr (PER_PIXEL) return warp_total(sum) / SET_VALUES;
    else return block_sum(sum) / SET_VALUES;
}

struct Statistics {
    T mean = 0, gain = 1;
    INLINE T normalised(T value) const { return NORMALISES ? (value - mean) * gain : value; }
};

// With none, the values count as normalised already.
INLINE Statistics saved_for(const T* saved, index_t image, int set) {
    if (NORMALISES && saved) return {saved[2 * (image * SETS + set)], saved[2 * (image * SETS + set) + 1]};
    return {};
}

// Calls finish(place, channel, the normalised value, how it moves) for a change(place, channel) of the image.
template <typename Change, typename Finish>
INLINE void linearise(const T* image, int set, Statistics of, Change change, Finish finish) {
    T constant = 0, along = 0;
    if constexpr (NORMALISES) {
        each_value(set, [&](int at, int channel) {
            const T value = change(at, channel);
            constant += value, along += value * of.normalised(image[at]);
        });
        constant = set_mean(constant);
        along = set_mean(along);
    }
    each_value(set, [&](int at, int channel) {
        const T value = of.normalised(image[at]);
        finish(at, channel, value, NORMALISES ? of.gain * (change(at, channel) - constant - along * value) : change(at, channel));
    });
}

#if ACTIVATES

KERNEL channelwise_forward(ACTIVATING_OPERANDS) { activate<true>(ACTIVATING_ARGUMENTS); }

#else

KERNEL channelwise_forward(FORWARD_OPERANDS) {
    Largest largest;
    EACH_SET(number) {
        const index_t start = number / SETS * OUTPUTS;
        const int set = number % SETS;
        Statistics of;
        if constexpr (NORMALISES) {
            T sum = 0, squares = 0;
            each_value(set, [&](int at, int) { sum += first[start + at]; });
            of.mean = set_mean(sum);
            each_value(set, [&](int at, int) { squares += (first[start + at] - of.mean) * (first[start + at] - of.mean); });
            of.gain = 1 / sqrt(set_mean(squares) + T(EPSILON));
            if (saved && threadIdx.x % TEAM == 0) saved[2 * number] = of.mean, saved[2 * number + 1] = of.gain;
        }
        each_value(set, [&](int at, int channel) {
            const T value = weights[channel] * of.normalised(first[start + at]) + weights[CHANNELS + channel];
            result[start + at] = value;
            largest.see(value);
        });
    }
    largest.note(peak);
}

#endif

KERNEL channelwise_tangent(TANGENT_OPERANDS) {
    EACH_SET(number) {
        const index_t start = number / SETS * OUTPUTS;
        const int set = number % SETS;
        linearise(
            first + start, set, saved_for(second, number / SETS, set),
            [&](int at, int) { return moved ? moved[start + at] : T(0); },
            [&](int at, int channel, T value, T change) {
                result[start + at] = direction[channel] * value + direction[CHANNELS + channel] + weights[channel] * change;
            });
    }
}

KERNEL channelwise_transpose(TRANSPOSE_OPERANDS) {
    Largest largest;
    EACH_SET(number) {
        const index_t row = number / SETS, start = row * OUTPUTS;
        const int set = number % SETS;
        linearise(
            first + row / rows * OUTPUTS, set, saved_for(second, row / rows, set),
            [&](int at, int channel) { return weights[channel] * cotangent[start + at]; },
            [&](int at, int, T, T change) {
                result[start + at] = change;
                largest.see(change);
            });
    }
    largest.note(peak);
}

// How the transpose of a fixed cotangent moves, and as the second result how the normalised values do.
// kernels/cpu/channelwise.c has the formula. A mere rescaling is never asked for it.
KERNEL channelwise_second(SECOND_OPERANDS) {
    if constexpr (NORMALISES) EACH_SET(number) {
        const index_t start = number / SETS * OUTPUTS;
        const int set = number % SETS;
        const Statistics of = saved_for(second, number / SETS, set);
        enum { MOVED, PULLED, TURNED, CHANGES };
        const auto change = [&](int kind, int at, int channel) {
            return kind == MOVED ? moved[start + at] : (kind == PULLED ? weights : direction)[channel] * cotangent[start + at];
        };
        T constant[CHANGES] = {}, along[CHANGES] = {}, products = 0;
        each_value(set, [&](int at, int channel) {
            UNROLL for (int kind = 0; kind < CHANGES; kind++) {
                constant[kind] += change(kind, at, channel);
                along[kind] += change(kind, at, channel) * of.normalised(first[start + at]);
            }
        });
        UNROLL for (int kind = 0; kind < CHANGES; kind++) constant[kind] = set_mean(constant[kind]), along[kind] = set_mean(along[kind]);
        const auto linearised = [&](int kind, int at, int channel) {
            return of.gain * (change(kind, at, channel) - constant[kind] - along[kind] * of.normalised(first[start + at]));
        };
        each_value(set, [&](int at, int channel) { products += change(PULLED, at, channel) * linearised(MOVED, at, channel); });
        products = set_mean(products);
        each_value(set, [&](int at, int channel) {
            const T tangent = second_result[start + at] = linearised(MOVED, at, channel);
            const T bent = along[MOVED] * linearised(PULLED, at, channel) + along[PULLED] * tangent +
                           products * of.normalised(first[start + at]);
            result[start + at] = linearised(TURNED, at, channel) - of.gain * bent;
        });
    }
}

KERNEL channelwise_blocks(BLOCKS_OPERANDS) {
    const index_t row = blockIdx.x, image = row / rows;
    T weight = 0, bias = 0;
    EACH_OWN_PIXEL(pixel) {
        const int at = pixel * CHANNELS + own_channel();
        const Statistics of = saved_for(second, image, PER_PIXEL ? pixel : own_channel() / SET_CHANNELS);
        const T value = cotangent[row * OUTPUTS + at];
        weight += value * of.normalised(first[image * OUTPUTS + at]);
        bias += value;
    }
    store_channel_sum(result, 2 * row * CHANNELS + own_channel(), weight);
    store_channel_sum(result, (2 * row + 1) * CHANNELS + own_channel(), bias);
}
