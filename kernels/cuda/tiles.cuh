// What the kernels that work at the chosen, live units share.
//
// A block takes BLOCK_FILTERS filters and a slab of SLAB channels (grid y), and a run of items
// (grid x), over which its weights or its sums stay in registers. An item is a tile of TILE_HEIGHT x
// TILE_WIDTH pooling windows of one image, whose pixels and units it stages in shared memory.

constexpr int TILES_ACROSS = ceil_div(OUT_WIDTH, TILE_WIDTH), TILES = ceil_div(OUT_HEIGHT, TILE_HEIGHT) * TILES_ACROSS;
constexpr int TILE_WINDOWS = TILE_HEIGHT * TILE_WIDTH, TILE_UNITS = TILE_WINDOWS * BLOCK_FILTERS;
constexpr int STAGED_HEIGHT = (TILE_HEIGHT - 1) * STEP + REACH, STAGED_WIDTH = (TILE_WIDTH - 1) * STEP + REACH;
constexpr int FILTER_BLOCKS = ceil_div(FILTERS, BLOCK_FILTERS), PITCH = STAGED_WIDTH * SLAB + ROW_GAP;

#define TILED_KERNEL extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)

struct Tile {
    alignas(16) T pixels[STAGED_HEIGHT * PITCH];
    alignas(16) T values[larger(TILE_UNITS, THREADS)];  // (windows, filters), as are the choices
    alignas(16) signed char choices[TILE_UNITS];
};

struct Item {
    index_t row, image;  // a cotangent may have several rows an image
    int tile;
    INLINE Item(index_t number, int rows) : row(number / TILES), image(rows == 1 ? row : (unsigned)row / rows), tile(number % TILES) {}
    INLINE int top() const { return tile / TILES_ACROSS * TILE_HEIGHT; }
    INLINE int left() const { return tile % TILES_ACROSS * TILE_WIDTH; }
};

#define FOR_EACH_ITEM(number, rows_in_all, run) \
    ROLLED for (index_t number = (index_t)blockIdx.x * (run), end = min(number + (run), (rows_in_all) * TILES); number < end; number++)

INLINE int first_filter() { return blockIdx.y % FILTER_BLOCKS * BLOCK_FILTERS; }
INLINE int own_slab() { return blockIdx.y / FILTER_BLOCKS; }
INLINE bool has_filter(int filter) { return FILTERS % BLOCK_FILTERS == 0 || filter < FILTERS; }
INLINE bool has_channel(int channel) { return CHANNELS % SLAB == 0 || channel < CHANNELS; }
INLINE int corner_of(unsigned window) { return window / TILE_WIDTH * STEP * PITCH + window % TILE_WIDTH * STEP * SLAB; }

INLINE void stage_pixels(Tile& tile, const T* input, const Item& item, int slab) {
    constexpr int N = CV, PACKS = SLAB / N, ROW = STAGED_WIDTH * PACKS;
    input += item.image * INPUTS + slab * SLAB;
    // With no branch between them, several loads wait together.
    constexpr int COUNT = STAGED_HEIGHT * ROW, ROUNDS = ceil_div(COUNT, THREADS), TOGETHER = ceil_div(ROUNDS, ceil_div(ROUNDS, 5));
    ROLLED for (unsigned first = threadIdx.x; first < ROUNDS * THREADS; first += TOGETHER * THREADS) {
        Pack<T, N> values[TOGETHER] = {};
        UNROLL for (int round = 0; round < TOGETHER; round++) {
            const unsigned k = first + round * THREADS;
            const int y = item.top() * STEP - PAD + k / ROW, x = item.left() * STEP - PAD + k % ROW / PACKS, c = k % PACKS * N;
            if (k < COUNT && inside(y, x) && has_channel(slab * SLAB + c)) values[round] = load<N>(input + (y * WIDTH + x) * CHANNELS + c);
        }
        UNROLL for (int round = 0; round < TOGETHER; round++)
            if (const unsigned k = first + round * THREADS; k < COUNT) store(tile.pixels + k / ROW * PITCH + k % ROW * N, values[round]);
    }
}

// Where this thread's pack at a place in the tile lies in its image, or else -1. A thread keeps its filters.
INLINE int unit_at(const Item& item, unsigned k) {
    const int y = item.top() + k / BLOCK_FILTERS / TILE_WIDTH, x = item.left() + k / BLOCK_FILTERS % TILE_WIDTH;
    const int filter = first_filter() + threadIdx.x * FV % BLOCK_FILTERS;
    return k < TILE_UNITS && y < OUT_HEIGHT && x < OUT_WIDTH && has_filter(filter) ? (y * OUT_WIDTH + x) * FILTERS + filter : -1;
}

// Calls visit(a pack's place in the tile, and in its image or else -1).
template <typename Visit>
INLINE void each_pack(const Item& item, Visit visit) {
    ROLLED for (unsigned k = threadIdx.x * FV; k < TILE_UNITS; k += THREADS * FV) visit(k, unit_at(item, k));
}

// Stages the choices, and a cotangent if there is one, with several loads waiting together. Calls
// visit(a pack's choices, its cotangent).
template <typename Visit>
INLINE void stage_units(Tile& tile, const Item& item, const choice_t* choice, const T* cotangent, Visit visit) {
    constexpr int ROUND = THREADS * FV, ROUNDS = ceil_div(TILE_UNITS, ROUND), TOGETHER = ceil_div(ROUNDS, ceil_div(ROUNDS, 4));
    ROLLED for (unsigned first = threadIdx.x * FV; first < ROUNDS * ROUND; first += TOGETHER * ROUND) {
        Choices chosen[TOGETHER];
        Units values[TOGETHER] = {};
        UNROLL for (int round = 0; round < TOGETHER; round++) {
            const int unit = unit_at(item, first + round * ROUND);
            UNROLL for (int v = 0; v < FV; v++) chosen[round][v] = DEAD;
            if (unit >= 0) chosen[round] = load_whole<FV>(choice + item.image * OUTPUTS + unit);
            if (unit >= 0 && cotangent) values[round] = load<FV>(cotangent + item.row * OUTPUTS + unit);
        }
        UNROLL for (int round = 0; round < TOGETHER; round++) {
            const unsigned k = first + round * ROUND;
            Pack<signed char, FV> narrow;
            UNROLL for (int v = 0; v < FV; v++) narrow[v] = chosen[round][v];
            if (k < TILE_UNITS) store(tile.choices + k, narrow);
            if (k < TILE_UNITS && cotangent) store(tile.values + k, values[round]);
            visit(narrow, values[round]);
        }
    }
}

// The frame of V * input at the choices. `respond()` puts that in the tile's values.
//
// With a Jacobian, the Hadamard-sum is fused in, and `result` is parts of (images, classes), one for
// each tile and grid y. Otherwise it is the units of one `slab`, which `add` adds to.
template <typename Respond>
INLINE void respond_over_items(Tile& tile, const T* input, const T* bias, const choice_t* choice, const T* jacobian,
                               T* result, index_t images, int run, int slab, int add, int classes, Respond respond) {
    const int filter = first_filter() + threadIdx.x * FV % BLOCK_FILTERS;
    const Units own_bias = bias && slab == 0 && has_filter(filter) ? load_biases(bias, filter) : Units{};
    const auto live_values = [&](int k) {
        Units values = load<FV>(tile.values + k);
        const Pack<signed char, FV> chosen = load<FV>(tile.choices + k);
        UNROLL for (int v = 0; v < FV; v++) values[v] = chosen[v] == DEAD ? T(0) : values[v] + own_bias[v];
        return values;
    };
    FOR_EACH_ITEM(number, images, run) {
        const Item item(number, 1);
        stage_pixels(tile, input, item, slab);
        stage_units(tile, item, choice, (const T*)nullptr, [](const auto&, const Units&) {});
        __syncthreads();
        respond();
        __syncthreads();
        if (!jacobian) {
            each_pack(item, [&](int k, int unit) {
                if (unit < 0) return;
                Units values = live_values(k);
                const Units before = add ? load<FV>(result + item.image * OUTPUTS + unit) : Units{};
                UNROLL for (int v = 0; v < FV; v++) values[v] += before[v];
                store_whole(result + item.image * OUTPUTS + unit, values);
            });
            continue;
        }
        ROLLED for (int first = 0; first < classes; first += CLASS_TILE) {
            T sum[CLASS_TILE] = {};
            each_pack(item, [&](int k, int unit) {
                if (unit >= 0) add_rows(sum, jacobian + (item.image * classes + first) * OUTPUTS + unit, classes - first, live_values(k));
            });
            if (first) __syncthreads();
            sum_to_classes(result + (((index_t)blockIdx.y * TILES + item.tile) * images + item.image) * classes + first, classes - first, sum, false);
        }
    }
}

// The frame of a weight gradient. `accumulate()` takes in the tile; the biases' sums are made here.
//
// With `weights`, the cotangent is a Jacobian, whose rows they combine. `part` is laid out as the weights are.
template <typename Accumulate>
INLINE void sum_over_items(Tile& tile, const T* input, const choice_t* choice, const T* cotangent, const T* weights,
                           T* part, index_t rows_in_all, int rows, int run, int classes, Accumulate accumulate) {
    Units bias = {};
    const auto add_to_bias = [&](const Pack<signed char, FV>& chosen, const Units& values) {
        UNROLL for (int v = 0; v < FV; v++) bias[v] += chosen[v] == DEAD ? T(0) : values[v];
    };
    FOR_EACH_ITEM(number, rows_in_all, run) {
        const Item item(number, rows);
        stage_pixels(tile, input, item, own_slab());
        stage_units(tile, item, choice, weights ? nullptr : cotangent, add_to_bias);
        if (weights)
            each_pack(item, [&](int k, int unit) {
                if (unit < 0) return;
                const Units values = combine_classes(cotangent, weights, item.row, unit, classes);
                store(tile.values + k, values);
                add_to_bias(load<FV>(tile.choices + k), values);
            });
        __syncthreads();
        accumulate();
        __syncthreads();
    }
    if (own_slab()) return;
    constexpr int SHARERS = BLOCK_FILTERS / FV;  // threads apart, that hold the same filters
    UNROLL for (int v = 0; v < FV; v++) {
        tile.values[threadIdx.x] = bias[v];
        __syncthreads();
        if (const int filter = first_filter() + threadIdx.x * FV + v; threadIdx.x < SHARERS && has_filter(filter)) {
            T total = 0;
            _Pragma("unroll 4") for (int other = threadIdx.x; other < THREADS; other += SHARERS) total += tile.values[other];
            part[FILTERS * DEPTH + filter] = total;
        }
        __syncthreads();
    }
}
