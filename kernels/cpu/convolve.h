/* A dense convolution from a source to a target, in the DIRECTION that the build defines:
 *
 *   forward         output, choice = relu(pool(W * input + b) + addend)
 *   respond         responses = V * input + bias at the choices, and zero at dead units; with the
 *                   option set, added to the responses without the bias
 *   input_gradient  its transpose; the option is the number of rows an image
 *
 * The operands are packed weights, the source, the choices, the target and the addend. */
#pragma once
#include "layer.h"
#include "multiply.h"

#define FORWARD 0
#define RESPOND 1
#define TRANSPOSE 2

#if DIRECTION == FORWARD
#define CONVOLVE forward
#elif DIRECTION == RESPOND
#define CONVOLVE respond
#else
#define CONVOLVE input_gradient
#endif
#define NAMED(prefix, suffix) PASTE(prefix, PASTE(CONVOLVE, suffix))
#define EXPANDED(macro, ...) macro(__VA_ARGS__)

#define SOURCE_DEPTH (DIRECTION == TRANSPOSE ? FILTERS : CHANNELS)
#define TARGET_DEPTH (DIRECTION == TRANSPOSE ? CHANNELS : FILTERS)
#define SOURCE_VECTORS CEIL_DIV(SOURCE_DEPTH, LANES)
#define TARGET_VECTORS CEIL_DIV(TARGET_DEPTH, LANES)
#define PANELS CEIL_DIV(TARGET_DEPTH, PANEL)

/* Vector `v` of an input pixel, and of the responses at one of the filter's positions. */
INLINE vec input_at(const real *image, int64_t y, int64_t x, int64_t v) {
    return load_part(image + (y * WIDTH + x) * CHANNELS, v, CHANNELS);
}

INLINE int is_position(int64_t y, int64_t x) {
    return y >= 0 && y < OUT_HEIGHT * POOL && x >= 0 && x < OUT_WIDTH * POOL;
}

INLINE vec response_at(const real *responses, const choice_t *choice, uint64_t y, uint64_t x,
                       int64_t v) {
    int64_t at = (y / POOL * OUT_WIDTH + x / POOL) * FILTERS;
    vec value = load_part(responses + at, v, FILTERS);
    if (POOL == 1 && !RELU) return value;
    lane_int place = y % POOL * POOL + x % POOL;
    return blend(load_choices(choice + at, v) == place, value, ZERO);
}

/* Takes one place of the window whose pixel starts `at`. The first is place 0. */
INLINE void offer(maximum *best, results to, int64_t at, int64_t v, vec value, int place) {
    if (place == 0)
        *best = (maximum){value, DIRECTION == FORWARD ? (ivec){0} : load_choices(to.choice + at, v)};
    else if (DIRECTION == FORWARD)
        challenge(best, value, place);
    else
        best->value = blend(best->choice == place, value, best->value);
}

INLINE void finish_window(results to, int64_t at, int64_t v, maximum best, vec bias, int add) {
    if (DIRECTION == FORWARD) return activate(to, at, v, best.value + bias, best.choice);
    vec value = best.value + (add ? load_part(to.output + at, v, FILTERS) : bias);
    store_part(to.output + at, v, FILTERS, blend(best.choice == DEAD, ZERO, value));
}

/* Vector `v` along the target's depth, of the weights at one tap from each of LANES source channels.
 * Those start at `first`, and there are `sources` of them in all. */
static void load_weights(vec rows[LANES], const real *parameters, int64_t tap, int64_t first, int64_t sources,
                         int64_t v) {
    parameters += tap * CHANNELS;
    ROLLED for (int64_t k = 0; k < LANES; k++)
        if (DIRECTION == TRANSPOSE)
            rows[k] = first + k < FILTERS ? load_within(parameters + (first + k) * DEPTH, v, CHANNELS) : ZERO;
        else
            rows[k] = v * LANES + k < FILTERS ? load_within(parameters + (v * LANES + k) * DEPTH, first / LANES, sources) : ZERO;
    if (DIRECTION != TRANSPOSE) transpose(rows);
}

INLINE vec bias_vector(const real *parameters, int64_t v) {
    return load_within(parameters + FILTERS * DEPTH, v, FILTERS);
}

/* Rows are taken in groups of whole tiles, and where those are too few for the threads, the
 * target's depth in slices too. */
typedef struct {
    int64_t group, groups, slices;
} division;

INLINE division divide(const call *job, int64_t rows, int64_t largest_group, int64_t most_slices) {
    int64_t groups = CEIL_DIV(rows, largest_group), group = ROUND_UP(CEIL_DIV(rows, groups), TILE_ROWS);
    groups = CEIL_DIV(rows, group);
    int64_t slices = job->threads == 1 ? 1 : MIN(CEIL_DIV(4 * job->threads, groups), most_slices);
    return (division){group, groups, slices};
}

/* Adds to vector `v` of a row of `length` reals. */
INLINE void add_part(real *row, int64_t v, int64_t length, vec value) {
    store_part(row, v, length, load_part(row, v, length) + value);
}

/* Even groups of the rows from `first` to `end`. */
#define EACH_GROUP(first, count, end) \
    for (int64_t count; first < end && (count = CEIL_DIV(end - first, CEIL_DIV(end - first, SUM_GROUP))); first += count)
