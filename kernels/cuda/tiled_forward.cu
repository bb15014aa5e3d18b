// output = relu(pool(W * input + b) + addend), as an implicit GEMM: patches exist only in shared
// memory, and pooling ends in registers. Against im2col it saves the traffic of the patches and of
// the responses. It loses to cuBLAS on wide layers, where tensor cores and deep pipelines win.
//
// A thread computes OWN_SQUARES squares by OWN_PACKS packs of filters, and LANES threads side by side
// share each square, so that their stores fill whole sectors.
// A block takes STRIPS strips of STRIP squares, which run
// on across rows and images, and stages CHUNK channels at a time.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

constexpr int SQUARE_REACH = (SIDE - 1) * STRIDE + SIZE;
constexpr int SQUARES_DOWN = ceil_div(OUT_HEIGHT * POOL, SIDE);
constexpr int STRIPS_ACROSS = ceil_div(ceil_div(OUT_WIDTH * POOL, SIDE), STRIP);
constexpr int IMAGE_STRIPS = SQUARES_DOWN * STRIPS_ACROSS;
constexpr int STRIP_WIDTH = (STRIP - 1) * SIDE * STRIDE + SQUARE_REACH, STRIP_PIXELS = SQUARE_REACH * STRIP_WIDTH;
constexpr int STAGED = STRIPS * STRIP_PIXELS, BLOCK_FILTERS = LANES * OWN_PACKS * FV;
// Both pitches are 4 more than a multiple of 8, which spreads the staging over the banks.
constexpr int PLANE = round_up(STAGED, 8) + 4, FILTER_PITCH = round_up(BLOCK_FILTERS, 8) + 4;

struct Stage {
    alignas(16) T weights[TAPS * CHUNK][FILTER_PITCH];
    alignas(16) T bias[BLOCK_FILTERS];
    T pixels[CHUNK][PLANE];
    int sources[STAGED];  // of each pixel, from the block's first image; or PADDING
};
typedef T Sums[OWN_SQUARES][SIDE][SIDE][OWN_PACKS][FV];

INLINE void stage_pixels(Stage& stage, const T* input, int first_channel) {
    constexpr int PACKS = CHUNK / CV;
    _Pragma("unroll 6") for (unsigned item = threadIdx.x; item < STAGED * PACKS; item += THREADS) {
        const int pixel = item / PACKS, c = item % PACKS * CV, source = stage.sources[pixel];
        Pack<T, CV> values = {};
        if (source != PADDING && (CHANNELS % CHUNK == 0 || first_channel + c < CHANNELS))
            values = load<CV>(input + source + first_channel + c);
        UNROLL for (int v = 0; v < CV; v++) stage.pixels[c + v][pixel] = values[v];
    }
}

INLINE void stage_weights(Stage& stage, const T* weights, int first_channel) {
    constexpr int VALUES = TAPS * CHUNK;
    // Of a chunk, eight threads read one filter's run of channels. Whole filters are one run.
    constexpr int RUN = CHUNK == CHANNELS || CHUNK % 8 ? VALUES : 8;
    _Pragma("unroll 10") for (unsigned item = threadIdx.x; item < VALUES * BLOCK_FILTERS; item += THREADS) {
        const unsigned k = item / (RUN * BLOCK_FILTERS) * RUN + item % RUN, f = item / RUN % BLOCK_FILTERS;
        const int filter = blockIdx.y * BLOCK_FILTERS + f, channel = first_channel + k % CHUNK;
        const bool exists = (FILTERS % BLOCK_FILTERS == 0 || filter < FILTERS) && (CHANNELS % CHUNK == 0 || channel < CHANNELS);
        stage.weights[k][f] = exists ? weights[filter * DEPTH + k / CHUNK * CHANNELS + channel] : T(0);
    }
}

// One channel, under one row of the filter.
INLINE void add_row(Sums& sums, const Stage& stage, const int (&corners)[OWN_SQUARES], int c, int ky) {
    T values[OWN_SQUARES][SIDE][SQUARE_REACH];
    UNROLL for (int s = 0; s < OWN_SQUARES; s++)
        UNROLL for (int y = 0; y < SIDE; y++)
            UNROLL for (int x = 0; x < SQUARE_REACH; x++)
                values[s][y][x] = stage.pixels[c][corners[s] + (y * STRIDE + ky) * STRIP_WIDTH + x];
    UNROLL for (int kx = 0; kx < SIZE; kx++)
        UNROLL for (int p = 0; p < OWN_PACKS; p++) {
            const Units w = load<FV>(&stage.weights[(ky * SIZE + kx) * CHUNK + c][(p * LANES + threadIdx.x % LANES) * FV]);
            UNROLL for (int s = 0; s < OWN_SQUARES; s++)
                UNROLL for (int y = 0; y < SIDE; y++)
                    UNROLL for (int x = 0; x < SIDE; x++)
                        UNROLL for (int v = 0; v < FV; v++) {
                            T& sum = sums[s][y][x][p][v];
                            sum = fma(values[s][y][x * STRIDE + kx], w[v], sum);
                        }
        }
}

INLINE int own_square(int s) { return s * (THREADS / LANES) + threadIdx.x / LANES; }

KERNEL tiled_forward(const T* __restrict__ input, const T* __restrict__ weights, const T* __restrict__ addend,
                     T* __restrict__ output, choice_t* __restrict__ choice, flag_t* __restrict__ peak, index_t images) {
    __shared__ Stage stage;
    const index_t first_image = (index_t)blockIdx.x * STRIPS / IMAGE_STRIPS;
    const unsigned first_strip = (index_t)blockIdx.x * STRIPS % IMAGE_STRIPS;
    for (unsigned pixel = threadIdx.x; pixel < STAGED; pixel += THREADS) {
        const unsigned strip = first_strip + pixel / STRIP_PIXELS, image = strip / IMAGE_STRIPS;
        const int y = strip % IMAGE_STRIPS / STRIPS_ACROSS * SIDE * STRIDE - PAD + pixel % STRIP_PIXELS / STRIP_WIDTH;
        const int x = strip % STRIPS_ACROSS * STRIP * SIDE * STRIDE - PAD + pixel % STRIP_WIDTH;
        const bool exists = inside(y, x) && first_image + image < images;
        stage.sources[pixel] = exists ? (int)image * INPUTS + (y * WIDTH + x) * CHANNELS : PADDING;
    }
    if (const int filter = blockIdx.y * BLOCK_FILTERS + threadIdx.x; threadIdx.x < BLOCK_FILTERS && filter < FILTERS)
        stage.bias[threadIdx.x] = weights[FILTERS * DEPTH + filter];
    int corners[OWN_SQUARES];
    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        const int square = smaller(own_square(s), STRIPS * STRIP - 1);
        corners[s] = square / STRIP * STRIP_PIXELS + square % STRIP * SIDE * STRIDE;
    }

    Sums sums = {};
    ROLLED for (int first_channel = 0; first_channel < CHANNELS; first_channel += CHUNK) {
        __syncthreads();
        stage_pixels(stage, input + first_image * INPUTS, first_channel);
        stage_weights(stage, weights, first_channel);
        __syncthreads();
        ROLLED for (int c = 0; c < CHUNK; c++) {
            if (SIZE <= 3) {  // then the rows' pixels stay in registers from one to the next
                UNROLL for (int ky = 0; ky < SIZE; ky++) add_row(sums, stage, corners, c, ky);
            } else {
                ROLLED for (int ky = 0; ky < SIZE; ky++) add_row(sums, stage, corners, c, ky);
            }
        }
    }

    UNROLL for (int s = 0; s < OWN_SQUARES; s++) {
        const unsigned square = own_square(s), strip = first_strip + square / STRIP;
        const index_t image = first_image + strip / IMAGE_STRIPS;
        const int down = strip % IMAGE_STRIPS / STRIPS_ACROSS, across = strip % STRIPS_ACROSS * STRIP + square % STRIP;
        if (square >= STRIPS * STRIP || image >= images) continue;
        UNROLL for (int p = 0; p < OWN_PACKS; p++) {
            const int filter = blockIdx.y * BLOCK_FILTERS + (p * LANES + threadIdx.x % LANES) * FV;
            if (FILTERS % BLOCK_FILTERS && filter >= FILTERS) continue;
            const Units bias = load<FV>(stage.bias + filter % BLOCK_FILTERS);
            finish_square(image, down, across, filter, addend, output, choice, peak,
                          [&](int y, int x, int v) { return sums[s][y][x][p][v] + bias[v]; });
        }
    }
}
