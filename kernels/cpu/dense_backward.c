/* responsesᵀ input for the weights, and responses W for the input. See dense.h.
 * Both combine rows of CHANNELS reals. A register tile is a few rows by DENSE_TILE vectors.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "dense.h"

typedef struct {
    const real *values;
    int64_t row_stride, term_stride, terms;
} factors;

INLINE void combine_tile(real *sums, factors by, const real *rows, int64_t first, int height) {
    vec sum[4][DENSE_TILE] = {{{0}}};
    ROLLED for (int64_t k = 0; k < by.terms; k++)
        UNROLL for (int v = 0; v < DENSE_TILE; v++) {
            vec row = load_within(rows + k * CHANNELS, first + v, CHANNELS);
            UNROLL for (int r = 0; r < height; r++)
                sum[r][v] += by.values[r * by.row_stride + k * by.term_stride] * row;
        }
    UNROLL for (int r = 0; r < height; r++)
        UNROLL for (int v = 0; v < DENSE_TILE; v++)
            store_within(sums + r * CHANNELS, first + v, CHANNELS,
                         load_within(sums + r * CHANNELS, first + v, CHANNELS) + sum[r][v]);
}

INLINE void combine_band(real *sums, factors by, const real *rows, int height) {
    enum { WHOLE = CHANNELS / LANES / DENSE_TILE * DENSE_TILE };
    ROLLED for (int64_t first = 0; first < WHOLE; first += DENSE_TILE)
        combine_tile(sums, by, rows, first, height);
    if (WHOLE < CHANNEL_VECTORS) combine_tile(sums, by, rows, WHOLE, height);
}

/* sums[r] += by(r, k) * rows[k], for r < count */
__attribute__((noinline)) static void combine(real *sums, int64_t count, factors by,
                                              const real *rows) {
    for (; count >= 4; count -= 4, sums += 4 * CHANNELS, by.values += 4 * by.row_stride)
        combine_band(sums, by, rows, 4);
    ROLLED for (; count > 0; count--, sums += CHANNELS, by.values += by.row_stride)
        combine_band(sums, by, rows, 1);
}

PARTED_KERNEL(weight_gradient) {
    real *gradient = job->gather.gradient;
    const real *input = job->gather.inputs, *responses = job->gather.responses;

    int64_t units = 0;
    EACH_PART(part, UNIT_PARTS) {
        int64_t first = part * PART_UNITS, count = MIN(PART_UNITS, FILTERS - first);
        combine(gradient + first * CHANNELS, count,
                (factors){responses + first, 1, RESPONSES, job->images}, input);
        if (SUMS_BIASES(job))
            ROLLED for (int64_t i = 0; i < job->images; i++)
                for (int64_t f = first; f < first + count; f++)
                    gradient[BIAS + f] += responses[i * RESPONSES + f];
        units += count;
    }
    return 2 * job->images * units * CHANNELS;
}

/* The option is the number of rows an image. Each thread takes whole tiles of them, once. */
PARTED_KERNEL(input_gradient) {
    const real *weights = job->convolve.weights, *responses = job->convolve.source;
    real *gradient = job->convolve.result;

    int64_t rows = job->images * job->option, share = ROUND_UP(CEIL_DIV(rows, job->threads), 4), done = 0;
    EACH_PART(part, CEIL_DIV(rows, share)) {
        int64_t first = part * share, count = MIN(share, rows - first);
        memset(gradient + first * CHANNELS, 0, count * CHANNELS * REAL_BYTES);
        ROLLED for (int64_t f = 0; f < FILTERS; f += PART_UNITS)
            combine(gradient + first * CHANNELS, count,
                    (factors){responses + first * RESPONSES + f, RESPONSES, 1, MIN(PART_UNITS, FILTERS - f)},
                    weights + f * CHANNELS);
        done += count;
    }
    return 2 * done * FILTERS * CHANNELS;
}
