// As tiled_forward.cu, for 3x3 filters, by Winograd's F(2x2, 3x3) (Lavin and Gray 2016): 16 products
// for a square of outputs in place of 36. Pixels and weights are transformed on their way into shared
// memory, and the sums on their way out of registers. It needs many registers, so few warps hide its
// loads, and with few channels the transforms cost more than they save.
//
// A block takes SQUARES squares, which run on across rows and images, and BLOCK_FILTERS filters.

constexpr int OWN_THREADS = 128, CHUNK = 8, LANES = 8, BLOCK_FILTERS = LANES * FV;
constexpr int SQUARES = OWN_SQUARES * OWN_THREADS / LANES, N = widest(4);
constexpr int SQUARES_ACROSS = ceil_div(OUT_WIDTH * POOL, 2), IMAGE_SQUARES = ceil_div(OUT_HEIGHT * POOL, 2) * SQUARES_ACROSS;

// The spare values spread a chunk's channels over the banks.
struct Stage {
    alignas(16) T pixels[CHUNK][16 * SQUARES + 4];  // (16 / N, squares, N)
    alignas(16) T weights[CHUNK][16 * BLOCK_FILTERS + 4];
    alignas(16) T bias[BLOCK_FILTERS];
};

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

#define WINOGRAD_KERNEL extern "C" __global__ void __launch_bounds__(OWN_THREADS, 2)

WINOGRAD_KERNEL winograd_forward(const T* __restrict__ input, const T* __restrict__ weights, const T* __restrict__ addend,
                        T* __restrict__ output, choice_t* __restrict__ choice, index_t images) {
    __shared__ Stage stage;
    const int lane = threadIdx.x % LANES, first_filter = blockIdx.y * BLOCK_FILTERS;
    if (threadIdx.x < BLOCK_FILTERS && first_filter + threadIdx.x < FILTERS)
        stage.bias[threadIdx.x] = weights[FILTERS * DEPTH + first_filter + threadIdx.x];
    index_t corners[OWN_SQUARES];
    unsigned inner[OWN_SQUARES] = {};  // a bit for each of a square's pixels that lies in the image
    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        const Square own(s);
        corners[s] = own.image * INPUTS + ((own.top - PAD) * WIDTH + own.left - PAD) * CHANNELS;
        UNROLL for (int k = 0; k < 16; k++) inner[s] |= (own.image < images && inside(own.top - PAD + k / 4, own.left - PAD + k % 4)) << k;
    }

    T sums[OWN_SQUARES][FV][4][4] = {};
    ROLLED for (int first_channel = 0; first_channel < CHANNELS; first_channel += CHUNK) {
        const int channel = first_channel + lane;
        const bool exists = CHANNELS % CHUNK == 0 || channel < CHANNELS;
        __syncthreads();
        UNROLL for (int s = 0; s < OWN_SQUARES; s++)
            stage_pixels(stage.pixels[lane] + Square::slot(s) * N, input + corners[s] + channel, exists ? inner[s] : 0);
        UNROLL for (int s = 0; s < ceil_div(BLOCK_FILTERS, OWN_THREADS / LANES); s++)
            if (const int f = Square::slot(s); FV > 1 || f < BLOCK_FILTERS)
                stage_weights(stage.weights[lane] + f, weights + (first_filter + f) * DEPTH + channel,
                              exists && (FILTERS % BLOCK_FILTERS == 0 || first_filter + f < FILTERS));
        __syncthreads();
        _Pragma("unroll 2") for (int c = 0; c < CHUNK; c++)
            UNROLL for (int first = 0; first < 16; first += N) {
                Pack<T, N> values[OWN_SQUARES];
                UNROLL for (int s = 0; s < OWN_SQUARES; s++) values[s] = load<N>(stage.pixels[c] + first * SQUARES + Square::slot(s) * N);
                UNROLL for (int k = first; k < first + N; k++) {
                    const Units w = load<FV>(stage.weights[c] + k * BLOCK_FILTERS + lane * FV);
                    UNROLL for (int s = 0; s < OWN_SQUARES; s++)
                        UNROLL for (int v = 0; v < FV; v++) sums[s][v][k / 4][k % 4] = fma(values[s][k - first], w[v], sums[s][v][k / 4][k % 4]);
                }
            }
    }

    if (first_filter + lane * FV >= FILTERS) return;
    const Units bias = load<FV>(stage.bias + lane * FV);
    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        UNROLL for (int v = 0; v < FV; v++) {
            T(&m)[4][4] = sums[s][v];
            UNROLL for (int k = 0; k < 4; k++) transform_sums(m[k][0], m[k][1], m[k][2], m[k][3]);
            UNROLL for (int k = 0; k < 2; k++) transform_sums(m[0][k], m[1][k], m[2][k], m[3][k]);
        }
        if (const Square own(s); own.image < images)
            finish_square(own.image, own.top / 2, own.left / 2, first_filter + lane * FV, addend, output, choice,
                          [&](int y, int x, int v) { return sums[s][v][y][x] + bias[v]; });
    }
}
