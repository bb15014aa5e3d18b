/* Batch normalisation over each GROUP images in a row, and the activation behind it, if the call has
 * one. gpunewton/backends/cpu/norm_kernels.py describes the operands. The build defines GROUP and EPSILON.
 *
 * A call starts at a group's first image, and only the last group of all may be short. The kernels
 * that pool a group's sums are parted, since those are given all of a call's images.
 * Launcher: backends/cpu/norm_kernels.py. Reference: nn/layers/batch_norm.py. Test: tests/backends/test_grouped_norm.py. */
#include <math.h>

#include "plain_node.h"

#define CHAINS MAX(4 / VECTORS, 1) /* sums of one channel, so that few channels do not wait for theirs */

typedef vec channels[VECTORS];
typedef struct {
    channels mean, gain; /* the gain is one over the spread */
    channels scale;      /* the gain times the weight */
    channels constant, along;
} statistics;

SCRATCH(norm_forward, statistics);
SCRATCH(norm_tangent, statistics);
SCRATCH(norm_transpose, statistics);

/* Runs the statement for vector `v` of the pixel that starts `at`, with the number of its `chain`. */
#define EACH_CHAINED(at, chain, v)                                                               \
    for (int64_t first = 0; first < PIXELS; first += CHAINS)                                     \
        UNROLL for (int64_t chain = 0, at = first * CHANNELS; chain < CHAINS; chain++, at += CHANNELS) \
            if (PIXELS % CHAINS == 0 || first + chain < PIXELS) EACH(v, VECTORS)
#define EACH_VALUE(at, v) for (int64_t at = 0; at < OUTPUTS; at += CHANNELS) EACH(v, VECTORS)

INLINE vec joined(channels sums[CHAINS], int64_t v) {
    vec sum = sums[0][v];
    for (int chain = 1; chain < CHAINS; chain++) sum += sums[chain][v];
    return sum;
}

INLINE const real *row_of(const void *rows, int64_t row, int64_t length) {
    return rows ? (const real *)rows + row * length : 0;
}

INLINE int64_t group_size(const call *job, int64_t image) { return MIN(GROUP, job->images - image / GROUP * GROUP); }

/* Values are summed as offsets from one of them, as their mean may be far larger than their spread. */
KERNEL(norm_moments) {
    EACH(i, job->images) {
        const real *image = row_of(job->norm_moments.first, i, OUTPUTS);
        real *moments = (real *)job->norm_moments.result + i * 2 * CHANNELS;
        channels mean, sums[CHAINS] = {0}, squares[CHAINS] = {0};
        EACH(v, VECTORS) mean[v] = load_channels(image, v);
        EACH_CHAINED(at, chain, v) sums[chain][v] += load_channels(image + at, v) - mean[v];
        EACH(v, VECTORS) mean[v] += joined(sums, v) * (real)(1.0 / PIXELS);
        EACH_CHAINED(at, chain, v) {
            vec offset = load_channels(image + at, v) - mean[v];
            squares[chain][v] += offset * offset;
        }
        EACH(v, VECTORS) {
            store_channels(moments, v, mean[v]);
            store_channels(moments + CHANNELS, v, joined(squares, v));
        }
    }
    return 5 * job->images * OUTPUTS;
}

static void pool_moments(statistics *of, const real *moments, int64_t images, const real *weights) {
    EACH(v, VECTORS) {
        vec first = load_channels(moments, v), sum = ZERO, squares = ZERO, gain;
        EACH(i, images) sum += load_channels(moments + i * 2 * CHANNELS, v) - first;
        vec mean = first + sum / (real)images;
        EACH(i, images) {
            vec offset = load_channels(moments + i * 2 * CHANNELS, v) - mean;
            squares += load_channels(moments + (2 * i + 1) * CHANNELS, v) + (real)PIXELS * offset * offset;
        }
        vec variance = squares / (real)(images * PIXELS) + (real)EPSILON;
        EACH(lane, LANES) gain[lane] = 1 / sqrt(variance[lane]);
        of->mean[v] = mean, of->gain[v] = gain, of->scale[v] = gain * load_channels(weights, v);
    }
}

APPLIES_ACTIVATION;
PARTED_KERNEL(norm_forward) {
    const real *weights = job->norm_forward.weights;
    statistics *of = job->scratch;
    int64_t pooled = -1, done = 0;
    EACH_PART(i, job->images) {
        if (pooled != i / GROUP) {
            pooled = i / GROUP;
            pool_moments(of, row_of(job->norm_forward.moments, pooled * GROUP, 2 * CHANNELS), group_size(job, i), weights);
        }
        real *saved = (real *)row_of(job->norm_forward.saved, i, 2 * CHANNELS);
        if (saved) EACH(v, VECTORS) store_channels(saved, v, of->mean[v]), store_channels(saved + CHANNELS, v, of->gain[v]);
        const real *restrict image = row_of(job->norm_forward.first, i, OUTPUTS);
        real *restrict result = (real *)job->norm_forward.result + i * OUTPUTS;
        real *slopes = (real *)row_of(job->norm_forward.slopes, i, OUTPUTS);
        EACH_BAND(start, end) {
            for (int64_t at = start; at < end; at += CHANNELS)
                EACH(v, VECTORS) {
                    vec centred = load_channels(image + at, v) - of->mean[v];
                    store_channels(result + at, v, centred * of->scale[v] + load_channels(weights + CHANNELS, v));
                }
            activate_span(job, result, slopes, start, end);
        }
        done++;
    }
    return 3 * done * OUTPUTS;
}

INLINE vec sloped(vec value, const real *slopes, int64_t at, int64_t v) {
    return slopes ? value * load_channels(slopes + at, v) : value;
}

KERNEL(norm_blocks) {
    EACH_ROW(row) {
        const real *image = row_of(job->norm_blocks.first, row / job->option, OUTPUTS);
        const real *saved = row_of(job->norm_blocks.saved, row / job->option, 2 * CHANNELS);
        const real *slopes = row_of(job->norm_blocks.slopes, row / job->option, OUTPUTS);
        const real *change = row_of(job->norm_blocks.change, row, OUTPUTS);
        real *block = (real *)job->norm_blocks.result + row * PARAMETERS;
        channels along[CHAINS] = {0}, constant[CHAINS] = {0};
        EACH_CHAINED(at, chain, v) {
            vec value = sloped(load_channels(change + at, v), slopes, at, v);
            along[chain][v] += value * (load_channels(image + at, v) - load_channels(saved, v));
            constant[chain][v] += value;
        }
        EACH(v, VECTORS) {
            store_channels(block, v, joined(along, v) * load_channels(saved + CHANNELS, v));
            store_channels(block + CHANNELS, v, joined(constant, v));
        }
    }
    return 5 * job->images * job->option * OUTPUTS;
}

/* The parts of a change that normalising takes out: a constant, and a multiple of the centred values.
 * They are those of one `row` of each image in the group of `image`. */
static void pool_blocks(statistics *of, const call *job, int64_t image, int64_t row, const real *blocks,
                        const real *saved, const real *weights) {
    const int64_t images = blocks ? group_size(job, image) : 0, first = image / GROUP * GROUP;
    const real share = (real)1 / (MAX(images, 1) * PIXELS);
    EACH(v, VECTORS) {
        vec along = ZERO, constant = ZERO, gain = load_channels(saved + CHANNELS, v);
        EACH(i, images) {
            const real *block = blocks + ((first + i) * job->option + row) * PARAMETERS;
            along += load_channels(block, v), constant += load_channels(block + CHANNELS, v);
        }
        of->mean[v] = load_channels(saved, v), of->gain[v] = gain, of->scale[v] = gain * load_channels(weights, v);
        of->along[v] = along * share * gain, of->constant[v] = constant * share;
    }
}

INLINE vec linearised(const statistics *of, int64_t v, vec change, vec centred) {
    return of->scale[v] * (change - of->constant[v] - of->along[v] * centred);
}

PARTED_KERNEL(norm_tangent) {
    const real *direction = job->norm_tangent.direction;
    statistics *of = job->scratch;
    int64_t pooled = -1, done = 0;
    EACH_PART(i, job->images) {
        const real *saved = row_of(job->norm_tangent.saved, i, 2 * CHANNELS);
        if (pooled != i / GROUP) pool_blocks(of, job, i, 0, job->norm_tangent.blocks, saved, job->norm_tangent.weights);
        pooled = i / GROUP;
        const real *restrict image = row_of(job->norm_tangent.first, i, OUTPUTS);
        const real *restrict slopes = row_of(job->norm_tangent.slopes, i, OUTPUTS);
        const real *restrict moved = row_of(job->norm_tangent.change, i, OUTPUTS);
        real *restrict result = (real *)job->norm_tangent.result + i * OUTPUTS;
        EACH_VALUE(at, v) {
            vec centred = load_channels(image + at, v) - of->mean[v];
            vec value = load_channels(direction, v) * of->gain[v] * centred + load_channels(direction + CHANNELS, v);
            if (moved) value += linearised(of, v, load_channels(moved + at, v), centred);
            store_channels(result + at, v, sloped(value, slopes, at, v));
        }
        done++;
    }
    return 10 * done * OUTPUTS;
}

/* A part is one row of an image. The same row of the next image comes next, as it shares the sums. */
PARTED_KERNEL(norm_transpose) {
    statistics *of = job->scratch;
    int64_t pooled = -1, done = 0;
    EACH_PART(part, job->images * job->option) {
        const int64_t i = part % job->images, row = part / job->images, group = part - i % GROUP;
        const real *saved = row_of(job->norm_transpose.saved, i, 2 * CHANNELS);
        if (pooled != group) pool_blocks(of, job, i, row, job->norm_transpose.blocks, saved, job->norm_transpose.weights);
        pooled = group;
        const real *restrict image = row_of(job->norm_transpose.first, i, OUTPUTS);
        const real *restrict slopes = row_of(job->norm_transpose.slopes, i, OUTPUTS);
        const real *restrict cotangent = row_of(job->norm_transpose.change, i * job->option + row, OUTPUTS);
        real *restrict result = (real *)job->norm_transpose.result + (i * job->option + row) * OUTPUTS;
        EACH_VALUE(at, v) {
            vec change = sloped(load_channels(cotangent + at, v), slopes, at, v);
            store_channels(result + at, v, linearised(of, v, change, load_channels(image + at, v) - of->mean[v]));
        }
        done++;
    }
    return 6 * done * OUTPUTS;
}
