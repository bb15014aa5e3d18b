// The mean of each channel over a whole image, in a module with mixing.cu. A thread for each pack would
// leave the device idle. So a block takes TEAM_PACKS packs of one image, and its teams share out the
// pixels. Their sums are added in a fixed order.
// Launcher: backends/cuda/common.py. Reference: nn/layers/pools.py. Test: tests/backends/test_depthwise.py.

constexpr int TEAM_PACKS = 8, TEAMS = THREADS / TEAM_PACKS;

KERNEL global_mean(const T* __restrict__ input, T* output, choice_t* choice, flag_t* peak) {
    __shared__ Units partial[THREADS];
    const index_t image = blockIdx.x;
    const int unit = (blockIdx.y * TEAM_PACKS + threadIdx.x % TEAM_PACKS) * FV, team = threadIdx.x / TEAM_PACKS;
    Units sum = {};
    if (unit < FILTERS) {
        _Pragma("unroll 8") for (int pixel = team; pixel < HEIGHT * WIDTH; pixel += TEAMS) {
            const Units values = load<FV>(input + image * INPUTS + pixel * CHANNELS + unit);
            UNROLL for (int v = 0; v < FV; v++) sum[v] += values[v] * SHARE;
        }
    }
    partial[threadIdx.x] = sum;
    __syncthreads();
    if (team > 0 || unit >= FILTERS) return;
    UNROLL for (int other = 1; other < TEAMS; other++) {
        const Units values = partial[other * TEAM_PACKS + threadIdx.x];
        UNROLL for (int v = 0; v < FV; v++) sum[v] += values[v];
    }
    activate(sum, Choices{}, image * OUTPUTS + unit, nullptr, output, choice, peak);
}
