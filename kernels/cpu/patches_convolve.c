/* See convolve.h and patches.h. This takes any filter, stride and pooling.
 *
 * The transpose is a gather too. Input pixels that lie a stride apart meet the same taps, so those
 * of one phase form the rows, and each of its taps is a stretch of the depth.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "convolve.h"
#include "patches.h"

#define RUN (DIRECTION == TRANSPOSE ? FILTERS : DEPTH) /* values that are staged as one */
#define RUNS (DIRECTION == TRANSPOSE ? TAPS : 1)
#define STRETCH_DEPTH ROUND_UP(CEIL_DIV(RUN, CEIL_DIV(RUN, CACHED_DEPTH)), LANES)
#define SLOT (STRETCH_DEPTH / LANES + CEIL_DIV(64, (int)sizeof(vec)))
#define SUM_STRIDE ((PANELS + 1) * TILE_VECTORS)

/* In the order of use: by run, then stretch, then panel. */
typedef struct {
    vec weight[RUNS * RUN * PANELS][TILE_VECTORS];
    vec bias[PANELS * TILE_VECTORS];
} patch_weights;

typedef struct {
    vec staged[GROUP][SLOT];
    vec sums[GROUP][SUM_STRIDE];
    maximum best[POOL > 1 ? GROUP : 1][TARGET_VECTORS];
} patch_scratch;

EXPANDED(SCRATCH, CONVOLVE, patch_scratch);
const int64_t NAMED(, _weight_bytes) = sizeof(patch_weights);
const int64_t NAMED(, _weight_parts) = PANELS;

#define EACH_STRETCH(start, depth) \
    for (int64_t start = 0, depth; (depth = MIN(STRETCH_DEPTH, RUN - start)) > 0; start += depth)

/* Such weights are neither packed nor read. The last stretch stays, so that there is always a sum. */
INLINE int is_left_out(int64_t run, int64_t start, int64_t depth) {
    if (DIRECTION == TRANSPOSE) return is_always_padding(run * CHANNELS, (run + 1) * CHANNELS);
    return start + depth < RUN && is_always_padding(start, start + depth);
}

INLINE int64_t panel_start(int64_t run, int64_t start, int64_t depth, int64_t panel) {
    return (run * RUN + start) * PANELS + panel * depth;
}

void NAMED(pack_, _weights)(const real *parameters, patch_weights *packed, int64_t first, int64_t end) {
    for (int64_t p = first; p < end; p++) {
        for (int64_t v = p * TILE_VECTORS; v < (p + 1) * TILE_VECTORS; v++) packed->bias[v] = bias_vector(parameters, v);
        for (int64_t run = 0; run < RUNS; run++)
            EACH_STRETCH(start, depth)
                ROLLED for (int64_t at = 0; at < (is_left_out(run, start, depth) ? 0 : depth); at += LANES)
                    ROLLED for (int v = 0; v < TILE_VECTORS; v++) {
                        vec rows[LANES];
                        load_weights(rows, parameters, run, start + at, RUN, p * TILE_VECTORS + v);
                        for (int64_t k = 0; k < MIN(LANES, depth - at); k++)
                            packed->weight[panel_start(run, start, depth, p) + at + k][v] = rows[k];
                    }
    }
}

typedef struct {
    int64_t first, count, first_panel, end_panel;
} share;

INLINE share share_of(division by, int64_t part, int64_t rows) {
    int64_t first = part % by.groups * by.group, slice = part / by.groups;
    return (share){first, MIN(by.group, rows - first), slice * PANELS / by.slices, (slice + 1) * PANELS / by.slices};
}

#define EACH_VECTOR(v, own) \
    for (int64_t v = own.first_panel * TILE_VECTORS; v < MIN(own.end_panel * TILE_VECTORS, TARGET_VECTORS); v++)

/* Returns the operations. Rows past the last hold anything, and are never read back. */
__attribute__((noinline)) static int64_t multiply_stretch(patch_scratch *work, const patch_weights *packed, share own,
                                                          int64_t run, int64_t start, int64_t depth, int add) {
    ROLLED for (int64_t p = own.first_panel; p < own.end_panel; p++)
        multiply_panel(work->sums[0] + p * TILE_VECTORS, SUM_STRIDE, (matrix){(const real *)work->staged, SLOT * LANES, 1},
                       packed->weight[panel_start(run, start, depth, p)], TILE_VECTORS, own.count, depth, add, STREAMS);
    return 2 * own.count * depth * (MIN(own.end_panel * PANEL, TARGET_DEPTH) - own.first_panel * PANEL);
}

#if DIRECTION == TRANSPOSE
#define PHASE_WIDTH CEIL_DIV(WIDTH, STRIDE)
#define PHASE_PIXELS ((int64_t)CEIL_DIV(HEIGHT, STRIDE) * PHASE_WIDTH)

/* `down` and `across` lead from a pixel's place in its phase to the filter's position. */
static void stage_responses(patch_scratch *work, const call *job, share own, int64_t down, int64_t across,
                            int64_t start, int64_t depth) {
    for (int64_t slot = 0; slot < own.count; slot++) {
        uint64_t pixel = own.first + slot, row = pixel / PHASE_PIXELS;
        int64_t y = pixel % PHASE_PIXELS / PHASE_WIDTH + down, x = pixel % PHASE_WIDTH + across;
        const real *responses = (const real *)job->convolve.source + row * OUTPUTS;
        const choice_t *choice = (const choice_t *)job->convolve.pattern + row / job->option * OUTPUTS;
        if (!is_position(y, x))
            memset(work->staged[slot], 0, depth * REAL_BYTES);
        else
            for (int64_t v = 0; v < CEIL_DIV(depth, LANES); v++)
                work->staged[slot][v] = response_at(responses, choice, y, x, start / LANES + v);
    }
}

/* Whether a tap meets any of the filter's positions along one axis, from some pixel of a share.
 * Pixels are `step` apart along it, and it is `length` of them long. */
INLINE int reaches(share own, int64_t step, int64_t length, int64_t offset, int64_t positions) {
    int64_t first = own.first / step, last = (own.first + own.count - 1) / step;
    if (first / length != last / length) return 1;
    return last % length + offset >= 0 && first % length + offset < positions;
}

PARTED_KERNEL(input_gradient) {
    patch_scratch *work = job->scratch;
    int64_t pixels = job->images * job->option * PHASE_PIXELS, operations = 0;
    division by = divide(job, pixels, GROUP, CEIL_DIV(PANELS, 4));
    EACH_PART(part, by.groups * by.slices) {
        share own = share_of(by, part, pixels);
        for (int64_t top = 0; top < MIN(STRIDE, HEIGHT); top++)
            for (int64_t left = 0; left < MIN(STRIDE, WIDTH); left++) {
                int add = 0;
                for (int64_t ky = (top + PAD) % STRIDE; ky < SIZE; ky += STRIDE) {
                    int64_t down = (top + PAD - ky) / STRIDE;
                    if (!reaches(own, PHASE_WIDTH, PHASE_PIXELS / PHASE_WIDTH, down, OUT_HEIGHT * POOL)) continue;
                    for (int64_t kx = (left + PAD) % STRIDE; kx < SIZE; kx += STRIDE) {
                        int64_t across = (left + PAD - kx) / STRIDE;
                        if (!reaches(own, 1, PHASE_WIDTH, across, OUT_WIDTH * POOL) || is_left_out(ky * SIZE + kx, 0, RUN)) continue;
                        EACH_STRETCH(start, depth) {
                            stage_responses(work, job, own, down, across, start, depth);
                            operations += multiply_stretch(work, job->convolve.weights, own, ky * SIZE + kx, start, depth, add);
                            add = 1;
                        }
                    }
                }
                for (int64_t slot = 0; slot < own.count; slot++) {
                    uint64_t pixel = own.first + slot;
                    int64_t y = pixel % PHASE_PIXELS / PHASE_WIDTH * STRIDE + top, x = pixel % PHASE_WIDTH * STRIDE + left;
                    if (!inside(y, x)) continue;
                    real *target = (real *)job->convolve.result + pixel / PHASE_PIXELS * INPUTS + (y * WIDTH + x) * CHANNELS;
                    EACH_VECTOR(v, own) store_part(target, v, CHANNELS, add ? work->sums[slot][v] : ZERO);
                }
            }
    }
    return operations;
}
#else
EXPANDED(PARTED_KERNEL, CONVOLVE) {
    const patch_weights *packed = job->convolve.weights;
    patch_scratch *work = job->scratch;
    results to = results_of(job);
    int64_t windows = job->images * WINDOWS, operations = 0, add = job->option;
    division by = divide(job, windows, GROUP, CEIL_DIV(PANELS, 4));
    EACH_PART(part, by.groups * by.slices) {
        share own = share_of(by, part, windows);
        for (int place = 0; place < POOL * POOL; place++) {
            int has_sum = 0;
            EACH_STRETCH(start, depth) {
                if (is_left_out(0, start, depth)) continue;
                for (int64_t slot = 0; slot < own.count; slot++)
                    copy_patch((real *)work->staged[slot], job->convolve.source, own.first + slot, place, start, start + depth);
                operations += multiply_stretch(work, packed, own, 0, start, depth, has_sum);
                has_sum = 1;
            }
            for (int64_t slot = 0, at = own.first * FILTERS; slot < own.count; slot++, at += FILTERS)
                EACH_VECTOR(v, own) {
                    maximum only, *best = POOL > 1 ? &work->best[slot][v] : &only;
                    offer(best, to, at, v, work->sums[slot][v], place);
                    if (place == POOL * POOL - 1) finish_window(to, at, v, *best, packed->bias[v], add);
                }
        }
    }
    return operations;
}
#endif
