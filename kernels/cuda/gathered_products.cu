// Tangents and weight gradients of a pooled layer at the chosen, live units, with no branch; see tiles.cuh.
//
// Eight lanes lie along a slab's channels, and hold one filter. A unit's choice is only the address of
// its patch in shared memory, of which the eight read a whole row of banks at once. Those reads bound
// the speed, so a dead unit makes none.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

constexpr int GROUP = 8, OWN_CHANNELS = SLAB / GROUP;

typedef Pack<T, OWN_CHANNELS> Channels;
typedef Channels Row[SIZE];

INLINE int own_filter() { return threadIdx.x / GROUP; }
INLINE int own_channel() { return threadIdx.x % GROUP * OWN_CHANNELS; }

// Calls visit(a tap, that pixel of the patch at `place`). A dead unit gets what `row` still holds.
// A row at a time is few enough loads for the compiler to predicate them.
template <typename Visit>
INLINE void each_pixel(const T* corner, int place, Row& row, Visit visit) {
    corner += (place * SLAB + (place >> 1) * (PITCH - POOL * SLAB)) * STRIDE;
    UNROLL for (int y = 0; y < SIZE; y++) {
        if (place >= 0) UNROLL for (int x = 0; x < SIZE; x++) row[x] = load<OWN_CHANNELS>(corner + y * PITCH + x * SLAB);
        UNROLL for (int x = 0; x < SIZE; x++) visit(y * SIZE + x, row[x]);
    }
}

// Calls visit(this thread's unit in the first of LENGTH windows side by side, the corner of that window).
template <int LENGTH, typename Visit>
INLINE void each_run(const Tile& tile, Visit visit) {
    const T* corner = tile.pixels + own_channel();
    ROLLED for (int unit = own_filter(), down = 0; down < TILE_HEIGHT; down++, corner += STEP * (PITCH - TILE_WIDTH * SLAB))
        ROLLED for (int across = 0; across < TILE_WIDTH; across += LENGTH) {
            visit(unit, corner);
            unit += LENGTH * BLOCK_FILTERS;
            corner += LENGTH * STEP * SLAB;
        }
}

// Calls visit(a tap, its channels' place in W, how many of them exist).
template <typename Visit>
INLINE void each_tap(int slab, Visit visit) {
    const int channel = slab * SLAB + own_channel(), filter = first_filter() + own_filter();
    const int channels = !has_filter(filter) ? 0 : CHANNELS % SLAB ? CHANNELS - channel : OWN_CHANNELS;
    UNROLL for (int tap = 0; tap < TAPS; tap++) visit(tap, filter * DEPTH + tap * CHANNELS + channel, channels);
}

TILED_KERNEL gathered_respond(const T* __restrict__ input, const T* __restrict__ direction, const T* __restrict__ bias,
                              const choice_t* __restrict__ choice, const T* __restrict__ jacobian, T* __restrict__ result,
                              index_t images, int run, int first_slab, int add, int classes) {
    __shared__ Tile tile;
    const int slab = first_slab + own_slab();
    const bool is_aligned = CHANNELS % OWN_CHANNELS == 0 && (index_t)direction % sizeof(Channels) == 0;
    Channels weights[TAPS] = {};
    each_tap(slab, [&](int tap, int at, int channels) {
        if (is_aligned && channels > 0) weights[tap] = load_whole<OWN_CHANNELS>(direction + at);
        UNROLL for (int c = 0; c < OWN_CHANNELS; c++)
            if (!is_aligned && c < channels) weights[tap][c] = direction[at + c];
    });
    respond_over_items(tile, input, bias, choice, jacobian, result, images, run, slab, add, classes, [&] {
        Row pixels = {};
        each_run<RUN>(tile, [&](int unit, const T* corner) {
            constexpr int COUNT = RUN > 4 ? 8 : RUN > 2 ? 4 : 2;
            T sums[COUNT] = {};
            UNROLL for (int k = 0; k < RUN; k++)
                each_pixel(corner + k * STEP * SLAB, tile.choices[unit + k * BLOCK_FILTERS], pixels, [&](int tap, const Channels& pixel) {
                    UNROLL for (int c = 0; c < OWN_CHANNELS; c++) sums[k] = fma(weights[tap][c], pixel[c], sums[k]);
                });
            const T total = sum_each<GROUP>(sums);
            const int k = threadIdx.x % GROUP / (GROUP / COUNT);
            if (k < RUN && threadIdx.x % (GROUP / COUNT) == 0) tile.values[unit + k * BLOCK_FILTERS] = total;
        });
    });
}

// `parts` is (grid x, parameters). With one row to each run, that is the explicit Jacobian.
TILED_KERNEL gathered_weight_gradient(const T* __restrict__ input, const choice_t* __restrict__ choice,
                                      const T* __restrict__ cotangent, const T* __restrict__ weights, T* __restrict__ parts,
                                      index_t rows_in_all, int rows, int run, int classes) {
    __shared__ Tile tile;
    Channels sums[TAPS] = {};
    parts += (index_t)blockIdx.x * PARAMETERS;
    sum_over_items(tile, input, choice, cotangent, weights, parts, rows_in_all, rows, run, classes, [&] {
        Row pixels = {};
        each_run<1>(tile, [&](int unit, const T* corner) {
            const int place = tile.choices[unit];
            const T value = place < 0 ? T(0) : tile.values[unit];
            each_pixel(corner, place, pixels, [&](int tap, const Channels& pixel) {
                UNROLL for (int c = 0; c < OWN_CHANNELS; c++) sums[tap][c] = fma(value, pixel[c], sums[tap][c]);
            });
        });
    });
    each_tap(own_slab(), [&](int tap, int at, int channels) {
        if (PARAMETERS % OWN_CHANNELS == 0 && CHANNELS % OWN_CHANNELS == 0) {
            if (channels > 0) store(parts + at, sums[tap]);
        } else {
            UNROLL for (int c = 0; c < OWN_CHANNELS; c++)
                if (c < channels) parts[at + c] = sums[tap][c];
        }
    });
}
