// The input's cotangent from the chosen, live units. As in sparse_products.cu a warp's lanes lie
// along the channels, and a unit's choice is a branch.
//
// A warp owns a patch of HIGH x WIDE input pixels, in registers, for ROWS rows of one image. It visits
// every window that reaches them, and leaves out the taps that fall outside, so nothing is added twice and
// no atomics are needed. With several rows, each weight and each branch serves them all.
// Launcher: backends/cuda/tuned.py. Reference: backends/im2col.py. Test: tests/backends/cuda/test_tuning.py.

constexpr int CARRYING_WARPS = 4, FILTER_CHUNK = 16;

// Along one axis: the windows that reach a patch of `extent` pixels, counted from the patch's own first.
struct Span {
    int first, count;
    __device__ constexpr Span(int extent, int pixels, int windows)
        : first(extent >= pixels ? 0 : -((REACH - 1 - PAD + STEP * PAD) / STEP - PAD)),
          count((extent >= pixels ? smaller(windows - 1, (pixels - 1 + PAD) / STEP) : (extent - 1 + PAD) / STEP) - first + 1) {}
};

// Other warps hide a branch, so as many blocks are asked for as leave room for the sums.
#define CARRYING_KERNEL extern "C" __global__ void __launch_bounds__(CARRYING_WARPS * WARP, ROWS == 1 && sizeof(T) == 4 ? 3 : 2)

CARRYING_KERNEL sparse_input_gradient(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                                      const T* __restrict__ weights, T* __restrict__ gradient, index_t images, int rows) {
    constexpr Span DOWN(HIGH, HEIGHT, OUT_HEIGHT), ACROSS(WIDE, WIDTH, OUT_WIDTH);
    constexpr int REACHING = DOWN.count * ACROSS.count, PATCHES_ACROSS = ceil_div(WIDTH, WIDE);
    constexpr int PATCHES = ceil_div(HEIGHT, HIGH) * PATCHES_ACROSS, SLABS = ceil_div(CHANNELS, WARP);
    // A lane keeps a filter's codes for every other window: 1 for a live unit, and its place above that.
    constexpr int BITS = POOL > 1 ? 3 : 1, IN_WORD = 32 / BITS, WORDS = ceil_div(ceil_div(REACHING, 2), IN_WORD);
    __shared__ T staged[CARRYING_WARPS][ROWS][REACHING][FILTER_CHUNK];
    auto& values = staged[threadIdx.x / WARP];

    const index_t task = (index_t)blockIdx.x * CARRYING_WARPS + threadIdx.x / WARP, image = task / (PATCHES * SLABS);
    if (image >= images) return;
    const int lane = threadIdx.x % WARP, patch = task % PATCHES, channel = task / PATCHES % SLABS * WARP + lane;
    const int top = patch / PATCHES_ACROSS * HIGH, left = patch % PATCHES_ACROSS * WIDE, first_row = blockIdx.y * ROWS;
    const bool exists = CHANNELS % WARP == 0 || channel < CHANNELS;
    cotangent += (image * rows + first_row) * OUTPUTS, choice += image * OUTPUTS, weights += exists ? channel : 0;

    T sums[ROWS][HIGH][WIDE] = {};
    ROLLED for (int chunk = 0; chunk < FILTERS; chunk += FILTER_CHUNK) {
        unsigned codes[WORDS] = {};
        const int filter = chunk + lane % FILTER_CHUNK, odd = lane / FILTER_CHUNK;
        __syncwarp();
        UNROLL for (int pair = 0; pair < ceil_div(REACHING, 2); pair++) {
            const int y = top / STEP + DOWN.first + (odd ? (2 * pair + 1) / ACROSS.count : 2 * pair / ACROSS.count);
            const int x = left / STEP + ACROSS.first + (odd ? (2 * pair + 1) % ACROSS.count : 2 * pair % ACROSS.count);
            if ((unsigned)y >= OUT_HEIGHT || (unsigned)x >= OUT_WIDTH || 2 * pair + odd >= REACHING || (FILTERS % FILTER_CHUNK && filter >= FILTERS)) continue;
            const int unit = (y * OUT_WIDTH + x) * FILTERS + filter, place = choice[unit];
            codes[pair / IN_WORD] |= larger(2 * place + 1, 0) << pair % IN_WORD * BITS;
            UNROLL for (int row = 0; row < ROWS; row++)
                values[row][2 * pair + odd][lane % FILTER_CHUNK] = ROWS == 1 || first_row + row < rows ? cotangent[(index_t)row * OUTPUTS + unit] : T(0);
        }
        __syncwarp();
        ROLLED for (int f = 0; f < smaller(FILTER_CHUNK, FILTERS - chunk); f++) {
            T w[TAPS];
            unsigned shared_codes[2][WORDS];
            UNROLL for (int tap = 0; tap < TAPS; tap++) w[tap] = weights[(chunk + f) * DEPTH + tap * CHANNELS];
            UNROLL for (int k = 0; k < 2 * WORDS; k++) shared_codes[k % 2][k / 2] = __shfl_sync(0xffffffffu, codes[k / 2], f + k % 2 * FILTER_CHUNK);
            UNROLL for (int window = 0; window < REACHING; window++) {
                const auto has_bit = [&](int bit) {
                    return shared_codes[window % 2][window / 2 / IN_WORD] & 1u << (window / 2 % IN_WORD * BITS + bit);
                };
                if (!has_bit(0)) continue;
                T own[ROWS];
                UNROLL for (int row = 0; row < ROWS; row++) own[row] = values[row][window][f];
                const auto spread = [&](int down, int across) {
                    UNROLL for (int tap = 0; tap < TAPS; tap++) {
                        const int y = (DOWN.first + window / ACROSS.count) * STEP + down * STRIDE - PAD + tap / SIZE;
                        const int x = (ACROSS.first + window % ACROSS.count) * STEP + across * STRIDE - PAD + tap % SIZE;
                        if (y >= 0 && y < HIGH && x >= 0 && x < WIDE)
                            UNROLL for (int row = 0; row < ROWS; row++) sums[row][y][x] = fma(own[row], w[tap], sums[row][y][x]);
                    }
                };
#if POOL == 1
                spread(0, 0);
#else
                if (has_bit(2)) {
                    if (has_bit(1)) spread(1, 1); else spread(1, 0);
                } else {
                    if (has_bit(1)) spread(0, 1); else spread(0, 0);
                }
#endif
            }
        }
    }
    gradient += (image * rows + first_row) * INPUTS + (top * WIDTH + left) * CHANNELS + channel;
    UNROLL for (int row = 0; row < ROWS; row++)
        UNROLL for (int y = 0; y < HIGH; y++)
            UNROLL for (int x = 0; x < WIDE; x++)
                if (exists && first_row + row < rows && top + y < HEIGHT && left + x < WIDTH)
                    gradient[(index_t)row * INPUTS + (y * WIDTH + x) * CHANNELS] = sums[row][y][x];
}
