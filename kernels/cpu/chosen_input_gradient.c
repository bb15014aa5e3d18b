/* convolve.h's input gradient for a 2x2 or 3x3 layer under 2x2 pooling, from the places that won.
 *
 * The pixels under a window stay in registers, one vector of channels at a time, while the filters
 * that chose each place go by. The taps of a run of RUN filters stay in the first-level cache for GROUP images.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_chosen.py. */
#include "convolve.h"

#define RUN 32
#define SIDE (SIZE + 1) /* of the pixels under a window */
#define RUNS CEIL_DIV(FILTERS, RUN)
#define PADDED_HEIGHT MAX(REACH(OUT_HEIGHT), PAD + HEIGHT)
#define PADDED_WIDTH MAX(REACH(OUT_WIDTH), PAD + WIDTH)

typedef vec filter_taps[TAPS];
typedef vec padded_image[PADDED_HEIGHT][PADDED_WIDTH];

typedef struct {
    padded_image sums[GROUP];
    uint32_t chosen[RUNS][GROUP][WINDOWS][4]; /* a bit for each filter of the run */
} chosen_scratch;

SCRATCH(input_gradient, chosen_scratch);
const int64_t input_gradient_weight_bytes = CHANNEL_VECTORS * FILTERS * sizeof(filter_taps);
const int64_t input_gradient_weight_parts = CHANNEL_VECTORS;

void pack_input_gradient_weights(const real *parameters, filter_taps *packed, int64_t first, int64_t end) {
    EACH(f, FILTERS) for (int64_t v = first; v < end; v++)
        EACH(tap, TAPS) packed[v * FILTERS + f][tap] = load_part(parameters + f * DEPTH + tap * CHANNELS, v, CHANNELS);
}

static void mark_places(chosen_scratch *work, int64_t slot, const choice_t *choice) {
    ROLLED EACH(w, WINDOWS) ROLLED EACH(run, RUNS) UNROLL for (int place = 0; place < 4; place++) {
        const choice_t *own = choice + w * FILTERS + run * RUN;
        const int count = FILTERS % RUN ? MIN(RUN, FILTERS - run * RUN) : RUN;
        work->chosen[run][slot][w][place] = bits_of(own, MIN(count, 16), place) | bits_of(own + 16, count - MIN(count, 16), place) << 16;
    }
}

INLINE void spread_window(vec *corner, const filter_taps *filters, const uint32_t *chosen, const real *responses) {
    vec sum[SIDE][SIDE];
    UNROLL for (int k = 0; k < SIDE * SIDE; k++) sum[k / SIDE][k % SIDE] = corner[k / SIDE * PADDED_WIDTH + k % SIDE];
    UNROLL for (int place = 0; place < 4; place++)
        ROLLED for (uint32_t left = chosen[place]; left; left &= left - 1) {
            uint64_t f = __builtin_ctz(left);
            const vec *taps = OPAQUE(filters[f]);
            UNROLL for (int tap = 0; tap < TAPS; tap++) sum[place / 2 + tap / SIZE][place % 2 + tap % SIZE] += responses[f] * taps[tap];
        }
    UNROLL for (int k = 0; k < SIDE * SIDE; k++) corner[k / SIDE * PADDED_WIDTH + k % SIDE] = sum[k / SIDE][k % SIDE];
}

/* Vector `v` of the channels, for `count` rows. */
static void spread_group(chosen_scratch *work, const call *job, int64_t v, int64_t first, int64_t count) {
    memset(work->sums, 0, count * sizeof(padded_image));
    ROLLED EACH(run, RUNS) ROLLED EACH(slot, count) {
        const filter_taps *filters = (const filter_taps *)job->convolve.weights + v * FILTERS + run * RUN;
        const real *responses = (const real *)job->convolve.source + (first + slot) * OUTPUTS + run * RUN;
        ROLLED EACH(y, OUT_HEIGHT) ROLLED EACH(x, OUT_WIDTH) {
            const int64_t w = y * OUT_WIDTH + x;
            spread_window(&work->sums[slot][2 * y][2 * x], filters, work->chosen[run][slot][w], responses + w * FILTERS);
        }
    }
    ROLLED EACH(slot, count) {
        real *pixel = (real *)job->convolve.result + (first + slot) * INPUTS;
        ROLLED EACH(y, HEIGHT) for (int64_t x = 0; x < WIDTH; x++, pixel += CHANNELS)
            store_part(pixel, v, CHANNELS, work->sums[slot][y + PAD][x + PAD]);
    }
}

PARTED_KERNEL(input_gradient) {
    int64_t rows = job->images * job->option, done = 0, marked = -1;
    division by = divide(job, rows, GROUP, CHANNEL_VECTORS);
    EACH_PART(part, by.groups * by.slices) {
        int64_t first = part / by.slices * by.group, count = MIN(by.group, rows - first), slice = part % by.slices;
        if (first != marked)
            EACH(slot, count) mark_places(job->scratch, slot, (const choice_t *)job->convolve.pattern + (first + slot) / job->option * OUTPUTS);
        marked = first;
        for (int64_t v = slice * CHANNEL_VECTORS / by.slices; v < (slice + 1) * CHANNEL_VECTORS / by.slices; v++, done += count)
            spread_group(job->scratch, job, v, first, count);
    }
    return 2 * done * OUTPUTS * DEPTH / CHANNEL_VECTORS;
}
