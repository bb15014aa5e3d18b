// formula(weight * normalised + bias), where each channel is normalised over a group of images. The module
// defines GROUP, EPSILON and LANES. Only each group's means and gains are saved, as (groups, 2, channels):
// finding the slopes again costs less than a trip through memory.
//
// Each job takes two sums over a group for each channel, and then finishes every value. A block takes LANES
// packs of channels, which are a line of the cache, at one part of a group's pixels. Its teams share those out.
// A group in one part does both `stages` in one launch, and reads its values from the cache the second time.
// Otherwise a first launch leaves `sums`, as (groups, parts, 2, channels), and a second adds them in a fixed order.
// Launcher: backends/cuda/grouped_norm.py. Reference: nn/layers/batch_norm.py. Test: tests/backends/cuda/test_norms.py.

enum : int { SUMS = 1, FINISHES = 2 };
constexpr int TEAMS = THREADS / LANES, SLABS = ceil_div(CHANNELS, LANES * CV);
constexpr int IN_FLIGHT = 4;  // pixels that a thread loads before it uses one
constexpr int MOST_PLACES = 4;  // of a wide layer's pooling window
typedef Pack<choice_t, CV> Choices;

// In double, two blocks on a multiprocessor would spill registers.
#define NORM_KERNEL extern "C" __global__ void __launch_bounds__(THREADS, sizeof(T) == 4 ? 2 : 1)

// A part is a `run` of pixels, counted through the group's images. The operands after these serve the finish alone.
#define SHARE_OPERANDS T *sums, index_t images, int parts, int run, int stages
#define SHARE_ARGUMENTS sums, images, parts, run, stages

// The sums of a change times the normalised values, and of the change. For a cotangent they are the gradient.
struct Sums {
    Values along = {}, constant = {};

    INLINE void add(const Values& more_along, const Values& more_constant) {
        UNROLL for (int v = 0; v < CV; v++) along[v] += more_along[v], constant[v] += more_constant[v];
    }

    INLINE void add_product(int v, T change, T factor) { along[v] += change * factor, constant[v] += change; }
};

// Over the teams, in all the block's threads.
INLINE Sums block_total(Sums own) {
    __shared__ Values partial[2][WARPS][LANES];
    UNROLL for (int bit = WARP / 2; bit >= LANES; bit /= 2)
        UNROLL for (int v = 0; v < CV; v++) {
            own.along[v] += __shfl_xor_sync(0xffffffffu, own.along[v], bit);
            own.constant[v] += __shfl_xor_sync(0xffffffffu, own.constant[v], bit);
        }
    const int lane = threadIdx.x % LANES;
    if (threadIdx.x % WARP < LANES) partial[0][threadIdx.x / WARP][lane] = own.along, partial[1][threadIdx.x / WARP][lane] = own.constant;
    __syncthreads();
    Sums total;
    UNROLL for (int warp = 0; warp < WARPS; warp++) total.add(partial[0][warp][lane], partial[1][warp][lane]);
    return total;
}

// This thread's channels and pixels.
struct Share {
    T* sums;  // the group's
    int parts, stages, part, channel, pixels, begin, end;
    index_t group, start;
    bool has_channels;

    INLINE Share(SHARE_OPERANDS) : parts(parts), stages(stages) {
        // A first launch goes backwards. It starts with what the last kernel left in the cache, and so does the second.
        const unsigned block = stages == SUMS ? gridDim.x - 1 - blockIdx.x : blockIdx.x;
        const int wanted = (block % SLABS * LANES + threadIdx.x % LANES) * CV;
        has_channels = wanted < CHANNELS;
        channel = has_channels ? wanted : 0;
        group = block / SLABS / parts, part = block / SLABS % parts;
        start = group * GROUP * OUTPUTS + channel;
        this->sums = sums + group * parts * 2 * CHANNELS + channel;
        pixels = (images - group * GROUP < GROUP ? (int)(images - group * GROUP) : GROUP) * PIXELS;
        begin = part * run + threadIdx.x / LANES;
        end = has_channels ? smaller(pixels, (part + 1) * run) : 0;
    }

    INLINE bool leads() const { return threadIdx.x < LANES && has_channels; }
    INLINE index_t at(int pixel) const { return start + (index_t)pixel * CHANNELS; }
    INLINE index_t image_of(unsigned pixel) const { return group * GROUP + pixel / PIXELS; }
    INLINE index_t statistics_at() const { return group * 2 * CHANNELS + channel; }

    // Calls visit(pixel, its inputs, its changes, its choices), which are zeros if there are none.
    template <typename Visit>
    INLINE void each_pixel(const T* inputs, const T* changes, const choice_t* choices, Visit visit) const {
        ROLLED for (int first = begin; first < end; first += IN_FLIGHT * TEAMS) {
            Values input[IN_FLIGHT] = {}, change[IN_FLIGHT] = {};
            Choices chosen[IN_FLIGHT] = {};
            UNROLL for (int k = 0; k < IN_FLIGHT; k++) {
                if (first + k * TEAMS < end) input[k] = load_whole<CV>(inputs + at(first + k * TEAMS));
                if (first + k * TEAMS < end && changes) change[k] = load_whole<CV>(changes + at(first + k * TEAMS));
                if (MAY_COPY && first + k * TEAMS < end && choices) chosen[k] = load_whole<CV>(choices + at(first + k * TEAMS));
            }
            UNROLL for (int k = 0; k < IN_FLIGHT; k++)
                if (first + k * TEAMS < end) visit(first + k * TEAMS, input[k], change[k], chosen[k]);
        }
    }

    // The group's means of what add(sums, v, input, change) adds up, if this launch finishes. All threads must call it.
    template <typename Add>
    INLINE Sums means(const T* inputs, const T* changes, Add add) const {
        Sums own;
        if (stages & SUMS) {
            each_pixel(inputs, changes, nullptr, [&](int, const Values& input, const Values& change, const Choices&) {
                UNROLL for (int v = 0; v < CV; v++) add(own, v, input[v], change[v]);
            });
        } else {
            for (int other = threadIdx.x / LANES; other < parts; other += TEAMS)
                own.add(load<CV>(sums + 2 * other * CHANNELS), load<CV>(sums + (2 * other + 1) * CHANNELS));
        }
        Sums total = block_total(own);
        if (stages & SUMS && leads()) {
            store(sums + 2 * part * CHANNELS, total.along);
            store(sums + (2 * part + 1) * CHANNELS, total.constant);
        }
        const T share = T(1) / pixels;
        UNROLL for (int v = 0; v < CV; v++) total.along[v] *= share, total.constant[v] *= share;
        return total;
    }
};

// Of this thread's channels.
struct Norm {
    Values weight, bias, mean, gain;

    INLINE Norm(const Share& share, const T* weights, const T* statistics)
        : weight(parameters_at(weights + share.channel)), bias(parameters_at(weights + CHANNELS + share.channel)),
          mean(statistics ? load<CV>(statistics + share.statistics_at()) : Values{}),
          gain(statistics ? load<CV>(statistics + share.statistics_at() + CHANNELS) : Values{}) {}

    INLINE T normalised(int v, T input) const { return (input - mean[v]) * gain[v]; }

    struct Activated {
        T value, slope;
    };

    INLINE Activated activated(int v, T input) const {
        Activated found;
        formula(&found.value, &found.slope, weight[v] * normalised(v, input) + bias[v]);
        return found;
    }

    // How weight * normalised moves with the input. This map is its own transpose.
    INLINE T linearised(int v, T input, T change, const Sums& means) const {
        return weight[v] * gain[v] * (change - means.constant[v] - normalised(v, input) * means.along[v]);
    }
};

// Squares about zero would cancel where the mean is far larger than the spread. So they are taken about the
// mean of a few pixels from all over the group, which every part finds alike.
INLINE Values rough_mean(const Share& share, const T* inputs) {
    constexpr int COUNT = 8;
    Values mean = {};
    UNROLL for (int k = 0; k < COUNT; k++) {
        const Values values = load_whole<CV>(inputs + share.at((index_t)k * (share.pixels - 1) / (COUNT - 1)));
        UNROLL for (int v = 0; v < CV; v++) mean[v] += values[v] * (T(1) / COUNT);
    }
    return mean;
}

// No one of n values lies more than sqrt(n) spreads from their mean. Where they are all so small that EPSILON
// outweighs their variance, their peak gives a closer bound. It may be null. All 32 lanes must call it.
INLINE float normalised_bound(const flag_t* input_peak) {
    const float by_count = sqrt(float(GROUP) * PIXELS), by_peak = input_peak ? 2 * ceiling_of(input_peak) / sqrt(float(EPSILON)) : by_count;
    return by_peak < by_count ? by_peak : by_count;
}

// `statistics` may be null, and so may `gain_peak`, which is that of weight * gain.
NORM_KERNEL grouped_norm_forward(const T* weights, const T* inputs, SHARE_OPERANDS, const flag_t* input_peak, T* statistics,
                            flag_t* gain_peak, RESULT_OPERANDS) {
    const Share share(SHARE_ARGUMENTS);
    Norm norm(share, weights, nullptr);
    norm.mean = rough_mean(share, inputs);
    const Sums means = share.means(inputs, nullptr, [&](Sums& own, int v, T input, T) {
        own.add_product(v, input - norm.mean[v], input - norm.mean[v]);
    });
    if (stages == SUMS) return;
    UNROLL for (int v = 0; v < CV; v++) {
        const T variance = means.along[v] - means.constant[v] * means.constant[v];
        norm.mean[v] += means.constant[v];
        norm.gain[v] = 1 / sqrt((variance < 0 ? T(0) : variance) + T(EPSILON));
    }
    if (statistics && share.part == 0 && share.leads()) {
        store(statistics + share.statistics_at(), norm.mean);
        store(statistics + share.statistics_at() + CHANNELS, norm.gain);
        Largest gains;
        UNROLL for (int v = 0; v < CV; v++) gains.see(norm.weight[v] * norm.gain[v]);
        gains.note(gain_peak);
    }

    const Copy narrow(COPY_ARGUMENTS, images, [&] { return activated_bound(rescaled_bound(weights, normalised_bound(input_peak))); });
    Largest largest;
    share.each_pixel(inputs, nullptr, nullptr, [&](int pixel, const Values& input, const Values&, const Choices&) {
        const int spot = narrow.spot_of((unsigned)pixel % PIXELS);
        Values values;
        UNROLL for (int v = 0; v < CV; v++) values[v] = norm.activated(v, input[v]).value;
        if (result) store_whole(result + share.at(pixel), values);
        narrow.write(share.image_of(pixel), spot, share.channel, values);
        largest.see(values);
    });
    largest.note(peak);
}

// `moved` is null where the input stands still.
NORM_KERNEL grouped_norm_tangent(const T* weights, const T* inputs, const T* statistics, const T* direction, const T* moved,
                            SHARE_OPERANDS, T* result, flag_t* peak) {
    const Share share(SHARE_ARGUMENTS);
    const Norm norm(share, weights, statistics);
    const Sums means = share.means(inputs, moved, [&](Sums& own, int v, T input, T change) {
        own.add_product(v, change, norm.normalised(v, input));
    });
    if (stages == SUMS) return;
    const Values weight = parameters_at(direction + share.channel), bias = parameters_at(direction + CHANNELS + share.channel);
    Largest largest;
    share.each_pixel(inputs, moved, nullptr, [&](int pixel, const Values& input, const Values& change, const Choices&) {
        Values values;
        UNROLL for (int v = 0; v < CV; v++) {
            const T own = weight[v] * norm.normalised(v, input[v]) + bias[v];
            values[v] = norm.activated(v, input[v]).slope * (own + norm.linearised(v, input[v], change[v], means));
        }
        store_whole(result + share.at(pixel), values);
        largest.see(values);
    });
    largest.note(peak);
}

// Its `sums` are the parts of the weights' gradient. With a part for each image they are the images' own.
//
// Its copy is the responses of the wide layer before it: each value goes to the one of the `places` of its window
// that is its `choice`, and `spots` has them all. With no choices there is one place, and no unit is dead.
NORM_KERNEL grouped_norm_transpose(const T* weights, const T* inputs, const T* statistics, const T* cotangent, SHARE_OPERANDS,
                              const flag_t* gain_peak, const flag_t* cotangent_peak, const choice_t* choice, int places,
                              RESULT_OPERANDS) {
    const Share share(SHARE_ARGUMENTS);
    const Norm norm(share, weights, statistics);
    const Sums means = share.means(inputs, cotangent, [&](Sums& own, int v, T input, T change) {
        own.add_product(v, change * norm.activated(v, input).slope, norm.normalised(v, input));
    });
    if (stages == SUMS) return;

    // Neither mean is larger than the largest change.
    const Copy narrow(COPY_ARGUMENTS, images, [&] {
        return ceiling_of(gain_peak) * ceiling_of(cotangent_peak) * slope_bound() * (2 + normalised_bound(nullptr));
    });
    Largest largest;
    share.each_pixel(inputs, cotangent, choice, [&](int pixel, const Values& input, const Values& change, const Choices& chosen) {
        Values values;
        UNROLL for (int v = 0; v < CV; v++) values[v] = norm.linearised(v, input[v], change[v] * norm.activated(v, input[v]).slope, means);
        if (result) store_whole(result + share.at(pixel), values);
        largest.see(values);
        if (!narrow.halves) return;
        UNROLL for (int place = 0; place < MOST_PLACES; place++) {
            if (place >= places) break;
            Values own;
            UNROLL for (int v = 0; v < CV; v++) own[v] = chosen[v] == place ? values[v] : T(0);
            narrow.write(share.image_of(pixel), narrow.spot_of((unsigned)pixel % PIXELS * places + place), share.channel, own);
        }
    });
    largest.note(peak);
}
