// One node's geometry. Its module defines HEIGHT, WIDTH, CHANNELS, FILTERS, SIZE, STRIDE, PAD, POOL,
// OUT_HEIGHT, OUT_WIDTH and RELU. The number of classes is an argument, so that it compiles nothing.
//
// Activations are (images, height, width, channels). Responses, the convolution before pooling, are
// (images, windows, places in a window, filters). Whatever belongs to one image is indexed in 32
// bits, and images in 64. Parameters lie anywhere in their vector, so they are read one at a time.

constexpr int INPUTS = HEIGHT * WIDTH * CHANNELS, WINDOWS = OUT_HEIGHT * OUT_WIDTH;
constexpr int OUTPUTS = WINDOWS * FILTERS, PLACES = POOL * POOL, POSITIONS = WINDOWS * PLACES;
constexpr int TAPS = SIZE * SIZE, DEPTH = TAPS * CHANNELS, PARAMETERS = FILTERS * (DEPTH + 1);
constexpr int STEP = POOL * STRIDE, REACH = (POOL - 1) * STRIDE + SIZE;  // of a window, in pixels
constexpr int CV = widest(CHANNELS), FV = widest(FILTERS);  // values in a pack of each

typedef Pack<T, FV> Units;
typedef Pack<choice_t, FV> Choices;

INLINE bool inside(int y, int x) { return (unsigned)y < HEIGHT && (unsigned)x < WIDTH; }

// Where a pooled unit's first response lies in its image; the others follow FILTERS apart.
INLINE int first_response(unsigned unit) { return unit / FILTERS * PLACES * FILTERS + unit % FILTERS; }

INLINE Units load_biases(const T* bias, unsigned unit) {
    Units values;
    UNROLL for (int v = 0; v < FV; v++) values[v] = bias[unit % FILTERS + v];
    return values;
}

// The addition and ReLU. The addend, the choices and the peak may be null. A NaN stays alive, to be seen.
template <int N>
INLINE void activate(Pack<T, N> best, Pack<choice_t, N> chosen, index_t at, const T* addend, T* output,
                     choice_t* choice, flag_t* peak) {
    if (addend) {
        const Pack<T, N> added = load<N>(addend + at);
        UNROLL for (int v = 0; v < N; v++) best[v] += added[v];
    }
    UNROLL for (int v = 0; v < N; v++)
        if (RELU && best[v] <= T(0)) best[v] = 0, chosen[v] = DEAD;
    store_whole(output + at, best);
    if (choice) store_whole(choice + at, chosen);
    if (peak) {
        Largest largest;
        largest.see(best);
        largest.note(peak);
    }
}

// Each unit's response at its choice, plus its bias; zero if it is dead. A whole window is loaded,
// as a sector holds other filters' choices too.
INLINE Units select(const T* window, const Choices& chosen, const Units& bias) {
    Units found = {};
    _Pragma("unroll 4") for (int place = 0; place < PLACES; place++) {
        const Units values = load<FV>(window + place * FILTERS);
        UNROLL for (int v = 0; v < FV; v++)
            if (chosen[v] == place) found[v] = values[v] + bias[v];
    }
    return found;
}

// Writes pooled values at their chosen places, and zero at the window's others.
INLINE void unpool(T* window, const Units& values, const Choices& chosen) {
    _Pragma("unroll 4") for (int place = 0; place < PLACES; place++) {
        Units own;
        UNROLL for (int v = 0; v < FV; v++) own[v] = chosen[v] == place ? values[v] : T(0);
        store(window + place * FILTERS, own);
    }
}

// Declares the first of this thread's units, or ends a thread that has none.
#define OWN_PACK(unit, width, count)          \
    const unsigned unit = thread_x() * (width); \
    if (thread_x() >= (count) / (width)) return

// Classes are taken so many at a time. `left` counts those from the first of a tile on.
constexpr int CLASS_TILE = 10;

// sum[k] += a pack of the Jacobian's row k . values
INLINE void add_rows(T (&sum)[CLASS_TILE], const T* jacobian, int left, const Units& values) {
    UNROLL for (int k = 0; k < CLASS_TILE; k++) {
        if (k >= left) break;
        const Units row = load<FV>(jacobian + (index_t)k * OUTPUTS);
        UNROLL for (int v = 0; v < FV; v++) sum[k] = fma(row[v], values[v], sum[k]);
    }
}

// total[k] = the block's sum[k], or with `add` that more.
INLINE void sum_to_classes(T* total, int left, const T (&sum)[CLASS_TILE], bool add) {
    constexpr int COUNT = 16;
    __shared__ T partial[WARPS][COUNT];
    T padded[COUNT] = {};
    UNROLL for (int k = 0; k < CLASS_TILE; k++) padded[k] = sum[k];
    const T own = sum_each<WARP>(padded);
    if (threadIdx.x % (WARP / COUNT) == 0) partial[threadIdx.x / WARP][threadIdx.x % WARP / (WARP / COUNT)] = own;
    __syncthreads();
    if (threadIdx.x < smaller(left, CLASS_TILE)) {
        T block_total = add ? total[threadIdx.x] : T(0);
        for (unsigned warp = 0; warp < WARPS; warp++) block_total += partial[warp][threadIdx.x];
        total[threadIdx.x] = block_total;
    }
}

// The sum over k of weights[image, k] * jacobian[image, k, unit], for a pack of units.
INLINE Units combine_classes(const T* jacobian, const T* weights, index_t image, int unit, int classes) {
    jacobian += image * classes * OUTPUTS + unit;
    weights += image * classes;
    Units sum = {};
    ROLLED for (int left = classes; left > 0; left -= CLASS_TILE, weights += CLASS_TILE, jacobian += (index_t)CLASS_TILE * OUTPUTS) {
        UNROLL for (int k = 0; k < CLASS_TILE; k++) {
            const Units row = k < left ? load<FV>(jacobian + (index_t)k * OUTPUTS) : Units{};
            const T weight = k < left ? weights[k] : T(0);
            UNROLL for (int v = 0; v < FV; v++) sum[v] = fma(weight, row[v], sum[v]);
        }
    }
    return sum;
}

constexpr int SIDE = POOL > 1 ? POOL : 2;  // of a square: a pooling window, or with no pooling 2x2 outputs

// Pools, activates and stores a pack of filters at one square, given response(y, x, filter in the pack).
template <typename Response>
INLINE void finish_square(index_t image, int down, int across, int filter, const T* addend, T* output, choice_t* choice,
                          flag_t* peak, Response response) {
    Units best = {};
    Choices chosen = {};
    _Pragma("unroll 9") for (int place = 0; place < SIDE * SIDE; place++) {
        UNROLL for (int v = 0; v < FV; v++) {
            const T value = response(place / SIDE, place % SIDE, v);
            if (place % PLACES == 0 || value > best[v] || value != value) best[v] = value, chosen[v] = place % PLACES;
        }
        const int y = POOL > 1 ? down : down * SIDE + place / SIDE, x = POOL > 1 ? across : across * SIDE + place % SIDE;
        if (place % PLACES == PLACES - 1 && y < OUT_HEIGHT && x < OUT_WIDTH)
            activate(best, chosen, image * OUTPUTS + (y * OUT_WIDTH + x) * FILTERS + filter, addend, output, choice, peak);
    }
}
