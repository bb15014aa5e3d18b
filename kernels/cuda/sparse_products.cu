// Tangents and weight gradients at the chosen, live units; see tiles.cuh. Pooling and ReLU leave
// about an eighth of the dense multiplications, and nothing but the result is written.
//
// A warp's lanes lie along the channels, OWN_CHANNELS each, and it takes OWN_FILTERS filters. So a
// unit's choice is the same for all lanes, and is a branch that no lane leaves. A window's pixels are
// loaded into registers once, and each branch names those of its patch. Under pooling a unit waits on
// three branches, which gathered_products.cu avoids. With few channels most lanes
// idle: thin_products.cu is for those layers.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

typedef Pack<T, OWN_CHANNELS> Channels;

// By a shuffle, so that the compiler knows it to be the same in all lanes, and its branches too.
INLINE int own_warp() { return __shfl_sync(0xffffffffu, threadIdx.x / WARP, 0); }

// Calls use(a filter, a tap, that pixel of its patch) for the warp's live units of a window.
template <typename Use>
INLINE void each_live_tap(const Tile& tile, int warp, int window, const Channels (*columns)[REACH], Use use) {
    constexpr int WORDS = OWN_FILTERS / 4;
    const auto codes = load<WORDS>((const unsigned*)tile.choices + (window * WARPS + warp) * WORDS);
    UNROLL for (int f = 0; f < OWN_FILTERS; f++) {
        const auto has_bit = [&](int bit) { return codes[f / 4] & 1u << (f % 4 * 8 + bit); };
        const auto take = [&](int down, int across) {
            UNROLL for (int tap = 0; tap < TAPS; tap++) use(f, tap, columns[across * STRIDE + tap % SIZE][down * STRIDE + tap / SIZE]);
        };
        if (has_bit(7)) continue;
#if POOL == 1
        take(0, 0);
#else
        if (has_bit(1)) {
            if (has_bit(0)) take(1, 1); else take(1, 0);
        } else {
            if (has_bit(0)) take(0, 1); else take(0, 0);
        }
#endif
    }
}

// Calls visit(a window, its pixels). RUN of them side by side keep the pixels that they share.
template <typename Visit>
INLINE void each_window(const Tile& tile, Visit visit) {
    const T* row = tile.pixels + threadIdx.x % WARP * OWN_CHANNELS;
    ROLLED for (int first = 0; first < TILE_WINDOWS; row += STEP * PITCH) {
        const T* corner = row;
        ROLLED for (const int end = first + TILE_WIDTH; first < end; first += RUN, corner += RUN * STEP * SLAB) {
            Channels columns[(RUN - 1) * STEP + REACH][REACH];
            UNROLL for (int k = 0; k < RUN; k++) {
                UNROLL for (int x = k ? larger(REACH - STEP, 0) : 0; x < REACH; x++)
                    UNROLL for (int y = 0; y < REACH; y++)
                        columns[k * STEP + x][y] = load<OWN_CHANNELS>(corner + y * PITCH + (k * STEP + x) * SLAB);
                visit(first + k, columns + k * STEP);
            }
        }
    }
}

// Calls visit(a filter, a tap, a channel, its place in W) for those of this thread's that exist.
template <typename Visit>
INLINE void each_weight(int slab, Visit visit) {
    const int channel = slab * SLAB + threadIdx.x % WARP * OWN_CHANNELS, filter = first_filter() + threadIdx.x / WARP * OWN_FILTERS;
    UNROLL for (int f = 0; f < OWN_FILTERS; f++)
        UNROLL for (int tap = 0; tap < TAPS; tap++)
            UNROLL for (int c = 0; c < OWN_CHANNELS; c++)
                if (has_filter(filter + f) && has_channel(channel + c)) visit(f, tap, c, (filter + f) * DEPTH + tap * CHANNELS + channel + c);
}

TILED_KERNEL sparse_respond(const T* __restrict__ input, const T* __restrict__ direction, const T* __restrict__ bias,
                      const choice_t* __restrict__ choice, const T* __restrict__ jacobian, T* __restrict__ result,
                      index_t images, int run, int first_slab, int add, int classes) {
    __shared__ Tile tile;
    const int warp = own_warp();
    const int slab = first_slab + own_slab();
    T weights[OWN_FILTERS][TAPS][OWN_CHANNELS] = {};
    if (CHANNELS % OWN_CHANNELS || (index_t)direction % sizeof(Channels)) {
        each_weight(slab, [&](int f, int tap, int c, int at) { weights[f][tap][c] = direction[at]; });
    } else {
        each_weight(slab, [&](int f, int tap, int c, int at) {
            if (c) return;
            const Channels whole = load_whole<OWN_CHANNELS>(direction + at);
            UNROLL for (int v = 0; v < OWN_CHANNELS; v++) weights[f][tap][v] = whole[v];
        });
    }
    respond_over_items(tile, input, bias, choice, jacobian, result, images, run, slab, add, classes, [&] {
        each_window(tile, [&](int window, const Channels (*columns)[REACH]) {
            // Two chains, since a branch leaves nothing else to do while a multiply-add is under way.
            T chains[OWN_FILTERS][2] = {}, sums[OWN_FILTERS];
            each_live_tap(tile, warp, window, columns, [&](int f, int tap, const Channels& pixel) {
                UNROLL for (int c = 0; c < OWN_CHANNELS; c++) {
                    T& chain = chains[f][(tap * OWN_CHANNELS + c) % 2];
                    chain = fma(weights[f][tap][c], pixel[c], chain);
                }
            });
            UNROLL for (int f = 0; f < OWN_FILTERS; f++) sums[f] = chains[f][0] + chains[f][1];
            const T own = sum_each<WARP>(sums);
            if (threadIdx.x % (WARP / OWN_FILTERS) == 0) tile.values[window * BLOCK_FILTERS + threadIdx.x / (WARP / OWN_FILTERS)] = own;
        });
    });
}

// `parts` is (grid x, parameters). With one row to each run, that is the explicit Jacobian.
TILED_KERNEL sparse_weight_gradient(const T* __restrict__ input, const choice_t* __restrict__ choice,
                              const T* __restrict__ cotangent, const T* __restrict__ weights, T* __restrict__ parts,
                              index_t rows_in_all, int rows, int run, int classes) {
    __shared__ Tile tile;
    const int warp = own_warp();
    T sums[OWN_FILTERS][TAPS][OWN_CHANNELS] = {};
    parts += (index_t)blockIdx.x * PARAMETERS;
    sum_over_items(tile, input, choice, cotangent, weights, parts, rows_in_all, rows, run, classes, [&] {
        each_window(tile, [&](int window, const Channels (*columns)[REACH]) {
            constexpr int N = widest(OWN_FILTERS);
            Pack<T, N> values[OWN_FILTERS / N];
            UNROLL for (int p = 0; p < OWN_FILTERS / N; p++)
                values[p] = load<N>(tile.values + window * BLOCK_FILTERS + threadIdx.x / WARP * OWN_FILTERS + p * N);
            each_live_tap(tile, warp, window, columns, [&](int f, int tap, const Channels& pixel) {
                UNROLL for (int c = 0; c < OWN_CHANNELS; c++) sums[f][tap][c] = fma(values[f / N][f % N], pixel[c], sums[f][tap][c]);
            });
        });
    });
    each_weight(own_slab(), [&](int f, int tap, int c, int at) {
        if (PARAMETERS % OWN_CHANNELS || CHANNELS % OWN_CHANNELS) {
            parts[at] = sums[f][tap][c];
        } else if (c == 0) {
            Channels whole;
            UNROLL for (int v = 0; v < OWN_CHANNELS; v++) whole[v] = sums[f][tap][v];
            store(parts + at, whole);
        }
    });
}
