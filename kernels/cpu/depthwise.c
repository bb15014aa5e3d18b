/* A filter for each channel, with the channels along the vector. The build defines SIDE (of the
 * input), OUT, SIZE, STRIDE, PAD and DILATION, each as _Y and _X.
 *
 * A run of neighbouring pixels is summed in registers. The runs at the edges are unrolled, so which
 * taps fall on the padding is known when they are compiled. The transpose is a gather too.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/conv.py. Test: tests/nn/test_every_layer.py. */
#include "plain_node.h"

#define INPUTS ((int64_t)SIDE_Y * SIDE_X * CHANNELS)
#define TAPS (SIZE_Y * SIZE_X)
#define REACH_X ((SIZE_X - 1) * DILATION_X)
#define RUN ROUND_UP(OUT_X % 7 ? 6 : 7, STRIDE_X) /* whole strides, so that each run meets the same taps */

enum { FORWARD, TRANSPOSE };

/* One row of a result, and what it is gathered from. */
typedef struct {
    real *result;
    const real *source, *weights;
    const real *start; /* one pixel that the sums begin with, or null for what the result holds */
    int64_t y;
} row_job;

/* The place in the source that a tap joins to a place of the result; negative if there is none. */
INLINE int64_t joined(int direction, int64_t place, int64_t tap, int64_t stride, int64_t pad) {
    if (direction == FORWARD) return place * stride - pad + tap;
    return (place + pad - tap) % stride ? -1 : (place + pad - tap) / stride;
}

INLINE void gather_run(int direction, row_job row, int64_t run, int is_inner) {
    const int64_t width = direction == FORWARD ? OUT_X : SIDE_X;
    const int64_t source_width = direction == FORWARD ? SIDE_X : OUT_X;
    const int64_t source_height = direction == FORWARD ? SIDE_Y : OUT_Y;
    const int64_t first = run * RUN, origin = direction == FORWARD ? first * STRIDE_X : run * (RUN / STRIDE_X);
    ROLLED EACH(v, VECTORS) {
        vec sum[RUN];
        UNROLL EACH(r, RUN)
            if (is_inner || first + r < width)
                sum[r] = load_channels(row.start ? row.start : row.result + (first + r) * CHANNELS, v);
        ROLLED EACH(ky, SIZE_Y) {
            int64_t y = joined(direction, row.y, ky * DILATION_Y, STRIDE_Y, PAD_Y);
            if (y < 0 || y >= source_height) continue;
            const real *source = row.source + (y * source_width + origin) * CHANNELS;
            UNROLL EACH(kx, SIZE_X) {
                vec weight = load_channels(row.weights + (ky * SIZE_X + kx) * CHANNELS, v);
                UNROLL EACH(r, RUN) {
                    if (direction == TRANSPOSE && (r + PAD_X - kx * DILATION_X) % STRIDE_X) continue;
                    int64_t x = joined(direction, r, kx * DILATION_X, STRIDE_X, PAD_X);
                    if (is_inner || (first + r < width && origin + x >= 0 && origin + x < source_width))
                        sum[r] += weight * load_channels(source + x * CHANNELS, v);
                }
            }
        }
        UNROLL EACH(r, RUN)
            if (is_inner || first + r < width) store_channels(row.result + (first + r) * CHANNELS, v, sum[r]);
    }
}

INLINE void gather_row(int direction, row_job row) {
    const int64_t width = direction == FORWARD ? OUT_X : SIDE_X, runs = CEIL_DIV(width, RUN);
    /* The pixels of the result whose taps all lie inside the source. */
    const int64_t first = direction == FORWARD ? CEIL_DIV(PAD_X, STRIDE_X) : MAX(REACH_X - PAD_X, 0);
    const int64_t end = direction == FORWARD ? (SIDE_X + PAD_X - REACH_X - 1 + STRIDE_X) / STRIDE_X
                                             : OUT_X * STRIDE_X - PAD_X;
    const int64_t first_inner = MIN(CEIL_DIV(first, RUN), runs), end_inner = MAX(MIN(end, width) / RUN, first_inner);
    UNROLL EACH(run, first_inner) gather_run(direction, row, run, 0);
    ROLLED for (int64_t run = first_inner; run < end_inner; run++) gather_run(direction, row, run, 1);
    UNROLL for (int64_t run = end_inner; run < runs; run++) gather_run(direction, row, run, 0);
}

__attribute__((noinline)) static void convolve_row(row_job row) { gather_row(FORWARD, row); }

/* The activation that follows, if there is one, takes each row while it is in cache. Its slopes are saved. */
APPLIES_ACTIVATION;
KERNEL(node_forward) {
    enum { ROW = OUT_X * CHANNELS };
    const real *weights = job->node_forward.weights, *images = job->node_forward.first;
    real *result = job->node_forward.result, *slopes = job->node_forward.saved;
    activation *activate = (activation *)job->size->activation;
    EACH(i, job->images) EACH(y, OUT_Y) {
        const int64_t at = i * OUTPUTS + y * ROW;
        convolve_row((row_job){result + at, images + i * INPUTS, weights, weights + TAPS * CHANNELS, y});
        if (activate) activate(result + at, slopes ? slopes + at : 0, ROW);
    }
    return 2 * job->images * OUTPUTS * TAPS;
}

KERNEL(node_tangent) {
    const real *direction = job->node_tangent.direction, *images = job->node_tangent.first;
    const real *moved = job->node_tangent.moved;
    EACH(i, job->images) EACH(y, OUT_Y) {
        real *row = (real *)job->node_tangent.result + i * OUTPUTS + y * OUT_X * CHANNELS;
        convolve_row((row_job){row, images + i * INPUTS, direction, direction + TAPS * CHANNELS, y});
        if (moved) convolve_row((row_job){row, moved + i * INPUTS, job->node_tangent.weights, 0, y});
    }
    return (moved ? 4 : 2) * job->images * OUTPUTS * TAPS;
}

KERNEL(node_transpose) {
    static const real zeros[CHANNELS];
    EACH_ROW(row) EACH(y, SIDE_Y) {
        real *result = (real *)job->node_transpose.result + row * INPUTS + y * SIDE_X * CHANNELS;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * OUTPUTS;
        gather_row(TRANSPOSE, (row_job){result, cotangent, job->node_transpose.weights, zeros, y});
    }
    return 2 * job->images * job->option * OUTPUTS * TAPS;
}

typedef struct {
    vec sums[VECTORS][TAPS + 1];
} block_scratch;
SCRATCH(node_blocks, block_scratch);

/* sums[kx] += the cotangent's row . the input's row under tap kx, for vector `v` of the channels. */
INLINE void correlate(vec *sums, const real *cotangent, const real *input, int64_t v) {
    enum { FIRST = MIN(CEIL_DIV(PAD_X, STRIDE_X), OUT_X) };
    enum { END = MAX(MIN((SIDE_X + PAD_X - REACH_X - 1 + STRIDE_X) / STRIDE_X, OUT_X), FIRST) };
    vec sum[SIZE_X];
    UNROLL EACH(kx, SIZE_X) sum[kx] = sums[kx];
#define ADD_PIXEL(is_inner)                                                                    \
    UNROLL EACH(kx, SIZE_X) {                                                                  \
        int64_t at = joined(FORWARD, x, kx * DILATION_X, STRIDE_X, PAD_X);                     \
        if (is_inner || (at >= 0 && at < SIDE_X))                                              \
            sum[kx] += load_channels(cotangent + x * CHANNELS, v) * load_channels(input + at * CHANNELS, v); \
    }
    UNROLL EACH(x, FIRST) ADD_PIXEL(0)
    for (int64_t x = FIRST; x < END; x++) ADD_PIXEL(1)
    UNROLL for (int64_t x = END; x < OUT_X; x++) ADD_PIXEL(0)
    UNROLL EACH(kx, SIZE_X) sums[kx] = sum[kx];
}

KERNEL(node_blocks) {
    block_scratch *work = job->scratch;
    EACH_ROW(row) {
        const real *image = (const real *)job->node_blocks.first + row / job->option * INPUTS;
        memset(work, 0, sizeof *work);
        EACH(y, OUT_Y) EACH(v, VECTORS) {
            const real *cotangent = (const real *)job->node_blocks.cotangent + row * OUTPUTS + y * OUT_X * CHANNELS;
            vec bias = work->sums[v][TAPS];
            EACH(x, OUT_X) bias += load_channels(cotangent + x * CHANNELS, v);
            work->sums[v][TAPS] = bias;
            ROLLED EACH(ky, SIZE_Y) {
                int64_t at = joined(FORWARD, y, ky * DILATION_Y, STRIDE_Y, PAD_Y);
                if (at >= 0 && at < SIDE_Y) correlate(work->sums[v] + ky * SIZE_X, cotangent, image + at * SIDE_X * CHANNELS, v);
            }
        }
        real *block = (real *)job->node_blocks.result + row * PARAMETERS;
        EACH(c, CHANNELS) {
            const real *sums = (const real *)work->sums[c / LANES] + c % LANES;
            EACH(tap, TAPS) block[c * TAPS + tap] = sums[tap * LANES];
            block[CHANNELS * TAPS + c] = sums[TAPS * LANES];
        }
    }
    return 2 * job->images * job->option * OUTPUTS * TAPS;
}
