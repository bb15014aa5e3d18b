/* weight * normalised + bias, as in gpunewton/nn/layers/norms.py. The build defines NORMALISES,
 * PER_PIXEL, GROUPS and EPSILON.
 *
 * A set is the values that are normalised together: a pixel's, or a group's at all pixels. Each
 * set's mean, and one over its spread, are saved.
 * Launcher: backends/cpu/node_kernels.py. Reference: nn/layers/norms.py. Test: tests/nn/test_every_layer.py. */
#include <math.h>

#include "plain_node.h"

#define SETS (PER_PIXEL ? PIXELS : GROUPS)
#define SET_PIXELS (PER_PIXEL ? 1 : PIXELS)
#define SET_CHANNELS (CHANNELS / GROUPS)
#define SHARE ((real)(1.0 / SET_PIXELS / SET_CHANNELS))

typedef struct {
    real mean, gain;
} statistics;

/* `at` is where the set starts at each of its pixels, and `v` a vector from there. */
#define EACH_IN_SET(at, v, set)                                                                        \
    for (int64_t at = (set) * SET_CHANNELS, left = SET_PIXELS; left > 0; left--, at += CHANNELS) \
        EACH(v, CEIL_DIV(SET_CHANNELS, LANES))

INLINE int64_t first_channel(int64_t set) { return PER_PIXEL ? 0 : set * SET_CHANNELS; }
INLINE vec get(const real *from, int64_t v) { return load_part(from, v, SET_CHANNELS); }
INLINE void put(real *to, int64_t v, vec value) { store_part(to, v, SET_CHANNELS, value); }

/* Lanes past the set's end are zero. */
INLINE vec centred(const real *from, int64_t v, real mean) {
    ivec lane;
    UNROLL for (int i = 0; i < LANES; i++) lane[i] = i;
    vec value = get(from, v) - mean;
    return SET_CHANNELS % LANES ? blend(lane < (lane_int)(SET_CHANNELS - v * LANES), value, ZERO) : value;
}

INLINE vec normalised(const real *from, int64_t v, statistics of) {
    return NORMALISES ? centred(from, v, of.mean) * of.gain : get(from, v);
}

INLINE statistics measure(const real *image, int64_t set) {
    vec sum = ZERO, squares = ZERO;
    EACH_IN_SET(at, v, set) sum += get(image + at, v);
    real mean = sum_lanes(sum) * SHARE;
    EACH_IN_SET(at, v, set) {
        vec value = centred(image + at, v, mean);
        squares += value * value;
    }
    return (statistics){mean, 1 / sqrt(sum_lanes(squares) * SHARE + (real)EPSILON)};
}

/* With none, the values count as normalised already. */
INLINE statistics saved_for(const void *saved, int64_t image, int64_t set) {
    return NORMALISES && saved ? ((const statistics *)saved)[image * SETS + set] : (statistics){0, 1};
}

/* The parts of a change that normalising takes out: along a constant, and along the values. */
typedef struct {
    real constant, along;
} projection;

/* Of the change, which is first multiplied by the weights if there are any. */
INLINE projection project(const real *image, const real *change, const real *weights, int64_t set, statistics of) {
    if (!NORMALISES) return (projection){0, 0};
    vec constant = ZERO, along = ZERO;
    EACH_IN_SET(at, v, set) {
        vec value = weights ? get(change + at, v) * get(weights, v) : get(change + at, v);
        constant += value;
        along += value * normalised(image + at, v, of);
    }
    return (projection){sum_lanes(constant) * SHARE, sum_lanes(along) * SHARE};
}

INLINE vec linearised(vec change, vec values, statistics of, projection out) {
    return NORMALISES ? of.gain * (change - out.constant - out.along * values) : change;
}

#if !NORMALISES
APPLIES_ACTIVATION;
#endif

/* With an activation, what it saves is the slopes. */
static int64_t rescale(const call *job) {
    const real *restrict weights = job->node_forward.weights;
    EACH(i, job->images) {
        const real *restrict image = (const real *)job->node_forward.first + i * OUTPUTS;
        real *result = (real *)job->node_forward.result + i * OUTPUTS, *slopes = job->node_forward.saved;
        EACH_BAND(start, end) {
            for (int64_t at = start; at < end; at += CHANNELS)
                EACH(v, VECTORS) put(result + at, v, get(weights, v) * get(image + at, v) + get(weights + CHANNELS, v));
            activate_span(job, result, slopes ? slopes + i * OUTPUTS : 0, start, end);
        }
    }
    return 2 * job->images * OUTPUTS;
}

KERNEL(node_forward) {
    if (!NORMALISES) return rescale(job);
    statistics *saved = job->node_forward.saved;
    EACH(i, job->images) EACH(set, SETS) {
        const real *image = (const real *)job->node_forward.first + i * OUTPUTS;
        const real *weights = (const real *)job->node_forward.weights + first_channel(set);
        real *result = (real *)job->node_forward.result + i * OUTPUTS;
        statistics of = measure(image, set);
        if (saved) saved[i * SETS + set] = of;
        EACH_IN_SET(at, v, set)
            put(result + at, v, get(weights, v) * normalised(image + at, v, of) + get(weights + CHANNELS, v));
    }
    return 8 * job->images * OUTPUTS;
}

KERNEL(node_tangent) {
    EACH(i, job->images) EACH(set, SETS) {
        const real *image = (const real *)job->node_tangent.first + i * OUTPUTS;
        const real *moved = job->node_tangent.moved ? (const real *)job->node_tangent.moved + i * OUTPUTS : 0;
        const real *weights = (const real *)job->node_tangent.weights + first_channel(set);
        const real *direction = (const real *)job->node_tangent.direction + first_channel(set);
        real *result = (real *)job->node_tangent.result + i * OUTPUTS;
        statistics of = saved_for(job->node_tangent.second, i, set);
        projection out = moved ? project(image, moved, 0, set, of) : (projection){0, 0};
        EACH_IN_SET(at, v, set) {
            vec values = normalised(image + at, v, of);
            vec sum = get(direction, v) * values + get(direction + CHANNELS, v);
            if (moved) sum += get(weights, v) * linearised(get(moved + at, v), values, of, out);
            put(result + at, v, sum);
        }
    }
    return (4 + 11 * NORMALISES) * job->images * OUTPUTS;
}

KERNEL(node_transpose) {
    EACH_ROW(row) EACH(set, SETS) {
        const real *image = (const real *)job->node_transpose.first + row / job->option * OUTPUTS;
        const real *cotangent = (const real *)job->node_transpose.cotangent + row * OUTPUTS;
        const real *weights = (const real *)job->node_transpose.weights + first_channel(set);
        real *result = (real *)job->node_transpose.result + row * OUTPUTS;
        statistics of = saved_for(job->node_transpose.second, row / job->option, set);
        projection out = project(image, cotangent, weights, set, of);
        EACH_IN_SET(at, v, set) {
            vec change = get(weights, v) * get(cotangent + at, v);
            put(result + at, v, linearised(change, normalised(image + at, v, of), of, out));
        }
    }
    return (1 + 12 * NORMALISES) * job->images * job->option * OUTPUTS;
}

KERNEL(node_blocks) {
    EACH_ROW(row) {
        const real *image = (const real *)job->node_blocks.first + row / job->option * OUTPUTS;
        const real *cotangent = (const real *)job->node_blocks.cotangent + row * OUTPUTS;
        real *block = (real *)job->node_blocks.result + row * PARAMETERS;
        memset(block, 0, PARAMETERS * REAL_BYTES);
        EACH(set, SETS) {
            statistics of = saved_for(job->node_blocks.second, row / job->option, set);
            real *weights = block + first_channel(set), *biases = weights + CHANNELS;
            EACH_IN_SET(at, v, set) {
                vec value = get(cotangent + at, v);
                put(weights, v, get(weights, v) + value * normalised(image + at, v, of));
                put(biases, v, get(biases, v) + value);
            }
        }
    }
    return (3 + 2 * NORMALISES) * job->images * job->option * OUTPUTS;
}

#if NORMALISES
/* How the transpose of a fixed cotangent moves, and as the second result how the normalised values do.
 * With L for `linearised`, t for the input's tangent and u = weights * cotangent, the first is
 *     L(direction * cotangent) - gain * (along(t) * L(u) + along(u) * L(t) + normalised * mean(u * L(t))) */
KERNEL(node_second) {
    EACH(i, job->images) EACH(set, SETS) {
        const real *image = (const real *)job->node_second.first + i * OUTPUTS;
        const real *moved = (const real *)job->node_second.moved + i * OUTPUTS;
        const real *cotangent = (const real *)job->node_second.cotangent + i * OUTPUTS;
        const real *weights = (const real *)job->node_second.weights + first_channel(set);
        const real *direction = (const real *)job->node_second.direction + first_channel(set);
        real *result = (real *)job->node_second.result + i * OUTPUTS;
        real *tangent = (real *)job->node_second.second_result + i * OUTPUTS;
        const statistics of = saved_for(job->node_second.second, i, set);
        const projection of_moved = project(image, moved, 0, set, of), of_pulled = project(image, cotangent, weights, set, of);
        const projection of_turned = project(image, cotangent, direction, set, of);
        vec products = ZERO;
        EACH_IN_SET(at, v, set) {
            const vec change = linearised(get(moved + at, v), normalised(image + at, v, of), of, of_moved);
            put(tangent + at, v, change);
            products += change * get(weights, v) * get(cotangent + at, v);
        }
        const real mean_product = sum_lanes(products) * SHARE;
        EACH_IN_SET(at, v, set) {
            const vec values = normalised(image + at, v, of), own = get(cotangent + at, v);
            const vec bent = of_moved.along * linearised(get(weights, v) * own, values, of, of_pulled) +
                             of_pulled.along * get(tangent + at, v) + mean_product * values;
            put(result + at, v, linearised(get(direction, v) * own, values, of, of_turned) - of.gain * bent);
        }
    }
    return 45 * job->images * OUTPUTS;
}
#endif
