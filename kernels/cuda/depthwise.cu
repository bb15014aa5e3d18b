// A filter for each channel, with the channels along the lanes. The module defines SIDE (of the
// input), OUT, SIZE, STRIDE, PAD and DILATION, each as _Y and _X. With ACTIVATES it has the `formula` of
// the activation that follows, whose slopes are saved.
//
// A thread sums a run of neighbouring pixels in registers, so that each value that it loads serves a
// whole row of the filter. The transpose is a gather too.
// Launcher: backends/cuda/node_kernels.py. Reference: nn/layers/conv.py. Test: tests/nn/test_every_layer.py.

constexpr int INPUTS = SIDE_Y * SIDE_X * CHANNELS, TAPS = SIZE_Y * SIZE_X, REACH_X = (SIZE_X - 1) * DILATION_X;
constexpr int CHANNEL_GROUPS = ceil_div(CHANNELS, WARP);

// The runs of a result. Those of the transpose are whole strides long, so that each meets the same taps.
template <bool BACK>
struct Runs {
    static constexpr int HEIGHT = BACK ? SIDE_Y : OUT_Y, WIDTH = BACK ? SIDE_X : OUT_X;
    static constexpr int SOURCE_HEIGHT = BACK ? OUT_Y : SIDE_Y, SOURCE_WIDTH = BACK ? OUT_X : SIDE_X;
    static constexpr int LENGTH = round_up(ceil_div(WIDTH, ceil_div(WIDTH, 8)), BACK ? STRIDE_X : 1);
    static constexpr int COUNT = HEIGHT * ceil_div(WIDTH, LENGTH);
    // The source's pixels that a run may read, from the one at its own start.
    static constexpr int LOWEST = BACK ? -ceil_div(REACH_X, STRIDE_X) + PAD_X / STRIDE_X : -PAD_X;
    static constexpr int HIGHEST = BACK ? (LENGTH - 1 + PAD_X) / STRIDE_X : (LENGTH - 1) * STRIDE_X + REACH_X - PAD_X;

    int y, x;

    // Neighbouring runs lie one below the other, as they share most of their pixels.
    INLINE explicit Runs(int number) : y(number % HEIGHT), x(number / HEIGHT * LENGTH) {}

    INLINE bool has(int place) const { return WIDTH % LENGTH == 0 || x + place < WIDTH; }
    INLINE int at(int place) const { return (y * WIDTH + x + place) * CHANNELS; }

    // The source's row that a row of the filter joins to this one, or PADDING.
    INLINE int source_row(int ky) const {
        const int start = y + PAD_Y - ky * DILATION_Y;
        if (BACK && (start < 0 || start % STRIDE_Y)) return PADDING;
        const int row = BACK ? start / STRIDE_Y : y * STRIDE_Y - PAD_Y + ky * DILATION_Y;
        return (unsigned)row < SOURCE_HEIGHT ? row : PADDING;
    }

    // Calls visit(a value of that row, a tap, the place in the run that it joins the value to).
    template <typename Visit>
    INLINE void each_pair(const T* source, int row, Visit visit) const {
        const int origin = BACK ? x / STRIDE_X : x * STRIDE_X;
        const T* start = source + (row * SOURCE_WIDTH + origin) * CHANNELS;
        UNROLL for (int offset = LOWEST; offset <= HIGHEST; offset++) {
            const T value = (unsigned)(origin + offset) < SOURCE_WIDTH ? start[offset * CHANNELS] : T(0);
            UNROLL for (int kx = 0; kx < SIZE_X; kx++) {
                const int strides = offset + PAD_X - kx * DILATION_X;
                if (!BACK && strides % STRIDE_X) continue;
                const int place = BACK ? offset * STRIDE_X - PAD_X + kx * DILATION_X : strides / STRIDE_X;
                if (place >= 0 && place < LENGTH) visit(value, kx, place);
            }
        }
    }
};

// The next three kernels give a block WARP channels. The groups of those lie side by side in the grid,
// so that a pixel's values are fetched at about one time.
INLINE int first_channel() { return blockIdx.x % CHANNEL_GROUPS * WARP; }
INLINE int lane_channel() { return first_channel() + threadIdx.x % WARP; }

#define EACH_RUN(number, count)                                                      \
    for (index_t number = (index_t)(blockIdx.x / CHANNEL_GROUPS) * WARPS + threadIdx.x / WARP; \
         number < all_rows * (count) && lane_channel() < CHANNELS; number += (index_t)(gridDim.x / CHANNEL_GROUPS) * WARPS)

// Each lane's weights lie a filter apart, which in global memory would take a sector a lane. So the
// block's filters are copied to shared memory, an odd number of values apart, if two sets fit there.
constexpr bool IS_STAGED = 2 * WARP * (TAPS | 1) * sizeof(T) <= 48 * 1024;
typedef T Staged[IS_STAGED ? WARP * (TAPS | 1) : 1];

// Returns this lane's filter. All threads must call it.
INLINE const T* stage(Staged& staged, const T* filters) {
    if (!IS_STAGED) return filters + smaller(lane_channel(), CHANNELS - 1) * TAPS;
    const int count = smaller(WARP, CHANNELS - first_channel()) * TAPS;
    for (int k = threadIdx.x; k < count; k += THREADS) staged[k / TAPS * (TAPS | 1) + k % TAPS] = filters[first_channel() * TAPS + k];
    __syncthreads();
    return staged + threadIdx.x % WARP * (TAPS | 1);
}

// `source` points at this lane's channel.
template <bool BACK>
INLINE void gather(T (&sums)[Runs<BACK>::LENGTH], Runs<BACK> run, const T* filter, const T* source) {
    ROLLED for (int ky = 0; ky < SIZE_Y; ky++) {
        const int row = run.source_row(ky);
        if (row == PADDING) continue;
        T taps[SIZE_X];
        UNROLL for (int kx = 0; kx < SIZE_X; kx++) taps[kx] = filter[ky * SIZE_X + kx];
        run.each_pair(source, row, [&](T value, int kx, int place) { sums[place] = fma(taps[kx], value, sums[place]); });
    }
}

typedef Runs<false> Forth;
typedef Runs<true> Back;

KERNEL depthwise_forward(FORWARD_OPERANDS) {
    __shared__ Staged staged;
    const T* filter = stage(staged, weights);
    Largest largest;
    EACH_RUN(number, Forth::COUNT) {
        const index_t image = number / Forth::COUNT, start = image * OUTPUTS + lane_channel();
        const Forth run(number % Forth::COUNT);
        const T bias = weights[CHANNELS * TAPS + lane_channel()];
        T sums[Forth::LENGTH] = {};
        gather(sums, run, filter, first + image * INPUTS + lane_channel());
        UNROLL for (int place = 0; place < Forth::LENGTH; place++) {
            if (!run.has(place)) break;
            T value = sums[place] + bias;
#if ACTIVATES
            T slope;
            formula(&value, &slope, value);
            if (saved) saved[start + run.at(place)] = slope;
#endif
            result[start + run.at(place)] = value;
            largest.see(value);
        }
    }
    largest.note(peak);
}

KERNEL depthwise_tangent(TANGENT_OPERANDS) {
    __shared__ Staged staged_direction;
    __shared__ Staged staged_weights;
    const T *moved_filter = stage(staged_direction, direction), *filter = stage(staged_weights, weights);
    EACH_RUN(number, Forth::COUNT) {
        const index_t image = number / Forth::COUNT, start = image * INPUTS + lane_channel();
        const Forth run(number % Forth::COUNT);
        const T bias = direction[CHANNELS * TAPS + lane_channel()];
        T sums[Forth::LENGTH] = {};
        gather(sums, run, moved_filter, first + start);
        if (moved) gather(sums, run, filter, moved + start);
        UNROLL for (int place = 0; place < Forth::LENGTH; place++)
            if (run.has(place)) result[image * OUTPUTS + lane_channel() + run.at(place)] = sums[place] + bias;
    }
}

KERNEL depthwise_transpose(TRANSPOSE_OPERANDS) {
    __shared__ Staged staged;
    const T* filter = stage(staged, weights);
    Largest largest;
    EACH_RUN(number, Back::COUNT) {
        const index_t row = number / Back::COUNT;
        const Back run(number % Back::COUNT);
        T sums[Back::LENGTH] = {};
        gather(sums, run, filter, cotangent + row * OUTPUTS + lane_channel());
        UNROLL for (int place = 0; place < Back::LENGTH; place++) {
            if (!run.has(place)) break;
            result[row * INPUTS + lane_channel() + run.at(place)] = sums[place];
            largest.see(sums[place]);
        }
    }
    largest.note(peak);
}

// A block takes one row of the filter, so that a large filter's sums stay in registers too. That of
// the first row also sums the bias.
KERNEL depthwise_blocks(BLOCKS_OPERANDS) {
    const index_t row = blockIdx.x / SIZE_Y, block = row * CHANNELS * (TAPS + 1);
    const int ky = blockIdx.x % SIZE_Y, channel = own_channel();
    T sums[SIZE_X] = {}, bias = 0;
    for (int number = threadIdx.x / WARP; number < Forth::COUNT && channel < CHANNELS; number += WARPS) {
        const Forth run(number);
        T values[Forth::LENGTH];
        UNROLL for (int place = 0; place < Forth::LENGTH; place++) {
            values[place] = run.has(place) ? cotangent[row * OUTPUTS + channel + run.at(place)] : T(0);
            bias += values[place];
        }
        if (const int source_row = run.source_row(ky); source_row != PADDING)
            run.each_pair(first + row / rows * INPUTS + channel, source_row, [&](T value, int kx, int place) {
                if (run.has(place)) sums[kx] = fma(values[place], value, sums[kx]);
            });
    }
    if (ky == 0) store_channel_sum(result, block + CHANNELS * TAPS + channel, bias);
    UNROLL for (int kx = 0; kx < SIZE_X; kx++) store_channel_sum(result, block + channel * TAPS + ky * SIZE_X + kx, sums[kx]);
}
