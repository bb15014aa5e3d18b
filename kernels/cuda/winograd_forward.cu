// As tiled_forward.cu, for 3x3 filters, by Winograd's F(2x2, 3x3) (Lavin and Gray 2016): 16 products
// for a square of outputs in place of 36. Pixels and weights are transformed on their way into shared
// memory, and the sums on their way out of registers. It needs many registers, so few warps hide its
// loads, and with few channels the transforms cost more than they save.
//
// A block takes SQUARES squares, which run on across rows and images, and BLOCK_FILTERS filters. Each of
// its four warps multiplies one row of the 4x4 planes, so that a thread's tile is wide and needs few loads.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

constexpr int OWN_THREADS = 128, CHUNK = 8, LANES = 8, BLOCK_FILTERS = LANES * FV;
constexpr int SQUARES = OWN_SQUARES * OWN_THREADS / LANES, N = widest(4);
constexpr int SQUARES_ACROSS = ceil_div(OUT_WIDTH * POOL, 2), IMAGE_SQUARES = ceil_div(OUT_HEIGHT * POOL, 2) * SQUARES_ACROSS;

constexpr int TILE_LANES = 4, TILE_PACKS = LANES / TILE_LANES, TILE_SQUARES = SQUARES * TILE_LANES / WARP;

union Stage {
    // A channel's squares and packs are shuffled by its number, which spreads a chunk over the banks.
    struct {
        alignas(16) T pixels[CHUNK][16 * SQUARES];  // (16 / N, squares, N)
        alignas(16) T weights[CHUNK][16 * BLOCK_FILTERS];
    } factors;
    Units halves[4][2][TILE_PACKS][SQUARES][TILE_LANES];  // each row's sums, transformed along it
};
typedef T Sums[TILE_SQUARES][TILE_PACKS][FV][4];

// Eight threads share a square: when staging one for each channel, and then one for each pack of filters.
struct Square {
    index_t image;
    int top, left;
    INLINE Square(int s) {
        const index_t first = (index_t)blockIdx.x * SQUARES;
        const unsigned number = first % IMAGE_SQUARES + slot(s);
        image = first / IMAGE_SQUARES + number / IMAGE_SQUARES;
        top = number % IMAGE_SQUARES / SQUARES_ACROSS * 2, left = number % SQUARES_ACROSS * 2;
    }
    static INLINE int slot(int s) { return s * (OWN_THREADS / LANES) + threadIdx.x / LANES; }
};

// A bit, every `step` bits, for each of the four pixels from `first` that lies within the length.
INLINE unsigned within(int first, unsigned length, int step) {
    unsigned bits = 0;
    UNROLL for (int k = 0; k < 4; k++) bits |= (unsigned(first + k) < length) << k * step;
    return bits;
}

INLINE void transform_pixels(T& a, T& b, T& c, T& d) {
    const T second = b;
    a -= c, b += c, c -= second, d = second - d;
}

// From a, b and d. The halves that belong to b and c are left to `transform_sums`.
INLINE void transform_weights(T& a, T& b, T& c, T& d) {
    const T ends = a + d;
    c = ends - b, b += ends;
}

// Into a and b.
INLINE void transform_sums(T& a, T& b, T c, T d) { a = fma(b + c, T(0.5), a), b = fma(b - c, T(0.5), -d); }

INLINE void stage_pixels(T* to, const T* corner, unsigned exists) {
    T d[4][4];
    UNROLL for (int k = 0; k < 16; k++) d[k / 4][k % 4] = exists >> k & 1 ? corner[(k / 4 * WIDTH + k % 4) * CHANNELS] : T(0);
    UNROLL for (int k = 0; k < 4; k++) transform_pixels(d[k][0], d[k][1], d[k][2], d[k][3]);
    UNROLL for (int k = 0; k < 4; k++) transform_pixels(d[0][k], d[1][k], d[2][k], d[3][k]);
    UNROLL for (int k = 0; k < 16; k += N) {
        Pack<T, N> values;
        UNROLL for (int v = 0; v < N; v++) values[v] = d[k / 4][k % 4 + v];
        store(to + k * SQUARES, values);
    }
}

INLINE void stage_weights(T* to, const T* taps, bool exists) {
    T g[4][4];
    UNROLL for (int y = 0; y < 3; y++) {
        T(&row)[4] = g[y + y / 2];
        UNROLL for (int x = 0; x < 3; x++) row[x + x / 2] = exists ? taps[(y * 3 + x) * CHANNELS] : T(0);
        transform_weights(row[0], row[1], row[2], row[3]);
    }
    UNROLL for (int k = 0; k < 4; k++) transform_weights(g[0][k], g[1][k], g[2][k], g[3][k]);
    UNROLL for (int k = 0; k < 16; k++) to[k * BLOCK_FILTERS] = g[k / 4][k % 4];
}

INLINE int tile_square(int s) { return s * (WARP / TILE_LANES) + threadIdx.x % WARP / TILE_LANES; }

INLINE void multiply_channel(Sums& sums, const Stage& stage, int c) {
    const T *pixels = stage.factors.pixels[c], *weights = stage.factors.weights[c];
    const int first_plane = threadIdx.x / WARP * 4;
    UNROLL for (int first = 0; first < 4; first += N) {
        Pack<T, N> values[TILE_SQUARES];
        UNROLL for (int s = 0; s < TILE_SQUARES; s++) values[s] = load<N>(pixels + (first_plane + first) * SQUARES + (tile_square(s) ^ c) * N);
        UNROLL for (int k = first; k < first + N; k++)
            UNROLL for (int p = 0; p < TILE_PACKS; p++) {
                const Units w = load<FV>(weights + (first_plane + k) * BLOCK_FILTERS + ((p * TILE_LANES + threadIdx.x % TILE_LANES) ^ c) * FV);
                UNROLL for (int s = 0; s < TILE_SQUARES; s++)
                    UNROLL for (int v = 0; v < FV; v++) sums[s][p][v][k] = fma(values[s][k - first], w[v], sums[s][p][v][k]);
            }
    }
}

// The odd packs lie one square further on, so that the eight lanes which read a square meet no conflict.
INLINE Units& half_of(Stage& stage, int row, int x, int square, int pack) {
    return stage.halves[row][x][pack / TILE_LANES][square ^ pack / TILE_LANES][pack % TILE_LANES];
}

INLINE void share_halves(Stage& stage, Sums& sums) {
    UNROLL for (int s = 0; s < TILE_SQUARES; s++)
        UNROLL for (int p = 0; p < TILE_PACKS; p++) {
            Units columns[2];
            UNROLL for (int v = 0; v < FV; v++) {
                T(&m)[4] = sums[s][p][v];
                transform_sums(m[0], m[1], m[2], m[3]);
                columns[0][v] = m[0], columns[1][v] = m[1];
            }
            UNROLL for (int x = 0; x < 2; x++)
                half_of(stage, threadIdx.x / WARP, x, tile_square(s), p * TILE_LANES + threadIdx.x % TILE_LANES) = columns[x];
        }
}

#define WINOGRAD_KERNEL extern "C" __global__ void __launch_bounds__(OWN_THREADS, 2)

WINOGRAD_KERNEL winograd_forward(const T* __restrict__ input, const T* __restrict__ weights, const T* __restrict__ addend,
                        T* __restrict__ output, choice_t* __restrict__ choice, flag_t* __restrict__ peak, index_t images) {
    __shared__ Stage stage;
    const int lane = threadIdx.x % LANES, first_filter = blockIdx.y * BLOCK_FILTERS;
    index_t corners[OWN_SQUARES];
    unsigned inner[OWN_SQUARES] = {};  // a bit for each of a square's pixels that lies in the image
    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        const Square own(s);
        corners[s] = own.image * INPUTS + ((own.top - PAD) * WIDTH + own.left - PAD) * CHANNELS;
        inner[s] = own.image < images ? within(own.left - PAD, WIDTH, 1) * within(own.top - PAD, HEIGHT, 4) : 0;
    }

    Sums sums = {};
    ROLLED for (int first_channel = 0; first_channel < CHANNELS; first_channel += CHUNK) {
        const int channel = first_channel + lane;
        const bool exists = CHANNELS % CHUNK == 0 || channel < CHANNELS;
        __syncthreads();
        UNROLL for (int s = 0; s < OWN_SQUARES; s++)
            stage_pixels(stage.factors.pixels[lane] + (Square::slot(s) ^ lane) * N, input + corners[s] + channel, exists ? inner[s] : 0);
        UNROLL for (int s = 0; s < ceil_div(BLOCK_FILTERS, OWN_THREADS / LANES); s++)
            if (const int f = Square::slot(s); FV > 1 || f < BLOCK_FILTERS)
                stage_weights(stage.factors.weights[lane] + (f ^ lane * FV), weights + (first_filter + f) * DEPTH + channel,
                              exists && (FILTERS % BLOCK_FILTERS == 0 || first_filter + f < FILTERS));
        __syncthreads();
        UNROLL for (int c = 0; c < CHUNK; c++) multiply_channel(sums, stage, c);
    }
    const int filter = first_filter + lane * FV;
    const Units bias = filter < FILTERS ? load_biases(weights + FILTERS * DEPTH, filter) : Units{};
    __syncthreads();
    share_halves(stage, sums);
    __syncthreads();

    if (filter >= FILTERS) return;
    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        Units m[4][2];
        UNROLL for (int x = 0; x < 2; x++) {
            UNROLL for (int row = 0; row < 4; row++) m[row][x] = half_of(stage, row, x, Square::slot(s), lane);
            UNROLL for (int v = 0; v < FV; v++) transform_sums(m[0][x][v], m[1][x][v], m[2][x][v], m[3][x][v]);
        }
        if (const Square own(s); own.image < images)
            finish_square(own.image, own.top / 2, own.left / 2, filter, addend, output, choice, peak,
                          [&](int y, int x, int v) { return m[y][x][v] + bias[v]; });
    }
}
