/* input Wᵀ + b, as the layer's output and as its responses. See dense.h.
 * A register tile is the dot products of a few images with DENSE_TILE units. */
#include "dense.h"

INLINE void dot_tile(real *sums, int64_t stride, const real *input, const real *weights,
                     int64_t first, int images) {
    vec sum[4][DENSE_TILE] = {{{0}}};
    ROLLED for (int64_t v = 0; v < CHANNEL_VECTORS; v++)
        UNROLL for (int u = 0; u < DENSE_TILE; u++) {
            vec weight = load_within(weights + MIN(first + u, FILTERS - 1) * CHANNELS, v, CHANNELS);
            UNROLL for (int i = 0; i < images; i++)
                sum[i][u] += weight * load_within(input + i * CHANNELS, v, CHANNELS);
        }
    UNROLL for (int i = 0; i < images; i++)
        UNROLL for (int u = 0; u < DENSE_TILE; u++)
            if (first + u < FILTERS) sums[i * stride + first + u] += sum_lanes(sum[i][u]);
}

__attribute__((noinline)) static int64_t add_dots(real *sums, int64_t stride, const real *input,
                                                  const real *weights, int64_t images) {
    ROLLED for (int64_t first = 0; first < FILTERS; first += DENSE_TILE) {
        int64_t i = 0;
        for (; i + 4 <= images; i += 4)
            dot_tile(sums + i * stride, stride, input + i * CHANNELS, weights, first, 4);
        ROLLED for (; i < images; i++)
            dot_tile(sums + i * stride, stride, input + i * CHANNELS, weights, first, 1);
    }
    return 2 * images * FILTERS * CHANNELS;
}

KERNEL(forward) {
    const real *weights = job->operand[0], *input = job->operand[1];
    real *output = job->operand[2];
    choice_t *choice = job->operand[3];

    for (int64_t i = 0; i < job->images; i++)
        memcpy(output + i * FILTERS, weights + BIAS, FILTERS * REAL_BYTES);
    int64_t operations = add_dots(output, FILTERS, input, weights, job->images);
    for (int64_t k = 0, count = job->images * FILTERS; k < count; k++) {
        int dead = RELU && output[k] <= 0;
        output[k] = dead ? 0 : output[k];
        choice[k] = dead ? DEAD : 0;
    }
    return operations;
}

/* With the option set it adds to the responses instead, without the bias. */
KERNEL(respond) {
    const real *weights = job->operand[0], *input = job->operand[1];
    real *responses = job->operand[3];

    for (int64_t i = 0; i < job->images && !job->option; i++) {
        store(responses + (i + 1) * RESPONSES - LANES, ZERO);
        memcpy(responses + i * RESPONSES, weights + BIAS, FILTERS * REAL_BYTES);
    }
    return add_dots(responses, RESPONSES, input, weights, job->images);
}
