/* A 1x1 convolution's weight gradient, and all that is made of it or of its Jacobian. See pointwise.h.
 * Responses come with zeros at their dead units. A gradient is laid out as the folded weights are.
 * Where a layer has too few weights for many threads, its sum has several copies, each for a share of the rows.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_pointwise.py. */
#include "pointwise.h"

#define SUM_ROWS 128
#define BLOCK_PANELS (512 / PANEL)
#define STRIP 48 /* filters */
#define BLOCK_STRIPS 16

_Static_assert(STRIP % TILE_ROWS == 0 && STRIP % LANES == 0, "a strip is whole tiles, and whole vectors");

/* Both factors are copied, as rows that lie a power of two apart would evict each other. */
typedef struct {
    vec inputs[BLOCK_PANELS * TILE_VECTORS * SUM_ROWS];
    vec responses[SUM_ROWS][STRIP / LANES];
} sum_scratch;

SCRATCH(weight_gradient, sum_scratch);
SCRATCH(explicit_jacobian, sum_scratch);
SCRATCH(image_gradients, sum_scratch);

SIZED_CONSTANT(sum_bytes) { return size->copies * size->parameters * REAL_BYTES; }
SIZED_CONSTANT(explicit_weight_bytes) { return size->parameters * REAL_BYTES; }
SIZED_CONSTANT(image_gradient_length) { return size->parameters; }

void pack_explicit_weights(const real *parameters, real *packed, const sizes *size) {
    memcpy(packed, parameters, size->parameters * REAL_BYTES);
}

void unpack_sum(const real *copies, real *parameters, const sizes *size) {
    memcpy(parameters, copies, size->parameters * REAL_BYTES);
    for (int64_t copy = 1; copy < size->copies; copy++)
        add_scaled(parameters, 1, copies + copy * size->parameters, size->parameters);
}

/* Filters and channels, each from its first to before its end. */
typedef struct {
    int64_t filter, filter_end, channel, channel_end;
} block;

/* It adds them to the biases too, if there are any. */
static void stage_responses(sum_scratch *work, real *biases, rows_of responses, int64_t count, int64_t filters) {
    EACH_VECTOR_AT(at, filters) {
        vec total = ZERO;
        ROLLED EACH(k, count)
            total += work->responses[k][at / LANES] = load_first(responses.values + k * responses.stride + at, filters - at);
        if (biases) store_first(biases + at, filters - at, load_first(biases + at, filters - at) + total);
    }
}

/* sum += responsesᵀ inputs, over so many rows. The order of the additions does not depend on the block. */
__attribute__((noinline)) static int64_t add_to_block(const call *job, real *sum, block own, const real *inputs,
                                                      const real *responses, int64_t rows, int sums_biases) {
    sum_scratch *work = job->scratch;
    const int64_t channels = job->size->channels, filters = job->size->filters;
    const int64_t columns = own.channel_end - own.channel, vectors = CEIL_DIV(columns, LANES);
    const int64_t panels = CEIL_DIV(vectors, TILE_VECTORS), stretch = rows ? even_length(rows, SUM_ROWS, 1) : 1;
    int64_t starts[BLOCK_PANELS + 1];
    ROLLED EACH(panel, panels + 1) starts[panel] = part_start(vectors, panels, panel);
    tile_job tile = {.row_stride = 1, .depth_stride = STRIP, .bias = zeros};
    ROLLED for (int64_t first = 0; first < rows; first += stretch) {
        const int64_t count = tile.depth = MIN(stretch, rows - first);
        ROLLED EACH(k, count) {
            const real *row = inputs + (first + k) * channels + own.channel;
            ROLLED EACH(panel, panels) {
                vec *to = work->inputs + starts[panel] * count + k * (starts[panel + 1] - starts[panel]);
                ROLLED for (int64_t v = starts[panel]; v < starts[panel + 1]; v++)
                    *to++ = load_first(row + v * LANES, columns - v * LANES);
            }
        }
        ROLLED for (int64_t filter = own.filter; filter < own.filter_end; filter += STRIP) {
            const int64_t strip = MIN(STRIP, own.filter_end - filter);
            const real *own_responses = responses + first * filters + filter;
            real *biases = own.channel || !sums_biases ? 0 : sum + filters * channels + filter;
            stage_responses(work, biases, (rows_of){(real *)own_responses, filters}, count, strip);
            /* Each tile fetches one column of cache lines of the next strip, until that is all there. */
            const int is_last = filter + STRIP >= own.filter_end;
            const uintptr_t next = (uintptr_t)own_responses + (is_last ? count * filters + own.filter - filter : STRIP) * REAL_BYTES;
            int64_t fetched = 0;
            ROLLED EACH(panel, panels) {
                tile.right = work->inputs + starts[panel] * count;
                tile.columns = MIN(starts[panel + 1] * LANES, columns) - starts[panel] * LANES;
                ROLLED for (int64_t r = 0; r < strip; r += TILE_ROWS, fetched += CACHE_LINE) {
                    const int fetches = fetched < STRIP * REAL_BYTES;
                    tile.ahead = fetches ? next + fetched : (uintptr_t)work->responses;
                    tile.ahead_step = fetches ? filters * REAL_BYTES : 0;
                    tile.height = MIN(TILE_ROWS, strip - r);
                    tile.left = (const real *)work->responses + r;
                    tile.from = tile.to = (rows_of){sum + (filter + r) * channels + own.channel + starts[panel] * LANES, channels};
                    fetch_rows(tile.to, tile.height, tile.columns);
                    multiply(&tile);
                }
            }
        }
    }
    return 2 * rows * (own.filter_end - own.filter) * columns;
}

/* The sum is cut into blocks of so many filters and channels. */
typedef struct {
    int64_t filters, channels, across, count;
} blocking;

INLINE blocking blocking_of(const sizes *size, int64_t least_count) {
    const int64_t channels = even_length(size->channels, BLOCK_PANELS * PANEL, LANES), across = CEIL_DIV(size->channels, channels);
    const int64_t shared = CEIL_DIV(size->filters, CEIL_DIV(least_count, across));
    const int64_t filters = even_length(size->filters, MIN(BLOCK_STRIPS * STRIP, ROUND_UP(shared, STRIP)), STRIP);
    return (blocking){filters, channels, across, across * CEIL_DIV(size->filters, filters)};
}

INLINE block block_at(const sizes *size, blocking by, int64_t number) {
    const int64_t filter = number / by.across * by.filters, channel = number % by.across * by.channels;
    return (block){filter, MIN(filter + by.filters, size->filters), channel, MIN(channel + by.channels, size->channels)};
}

PARTED_KERNEL(weight_gradient) {
    const sizes *size = job->size;
    const blocking by = blocking_of(size, job->threads == 1 ? 1 : CEIL_DIV(4 * job->threads, size->copies));
    const int64_t rows = job->images * size->pixels;
    int64_t operations = 0;
    EACH_PART(part, size->copies * by.count) {
        const int64_t copy = part / by.count, first = part_start(rows, size->copies, copy);
        operations += add_to_block(job, (real *)job->gather.gradient + copy * size->parameters, block_at(size, by, part % by.count),
                                   (const real *)job->gather.inputs + first * size->channels,
                                   (const real *)job->gather.responses + first * size->filters,
                                   part_start(rows, size->copies, copy + 1) - first, SUMS_BIASES(job));
    }
    return operations;
}

/* A gradient for each of an image's rows. */
static int64_t write_gradients(const call *job, int64_t rows) {
    const sizes *size = job->size;
    const blocking by = blocking_of(size, 1);
    int64_t operations = 0;
    EACH(row, job->images * rows) {
        real *gradient = (real *)job->gather.gradient + row * size->parameters;
        const real *inputs = (const real *)job->gather.inputs + row / rows * size->pixels * size->channels;
        const real *responses = (const real *)job->gather.responses + row * size->pixels * size->filters;
        memset(gradient, 0, size->parameters * REAL_BYTES);
        EACH(number, by.count) operations += add_to_block(job, gradient, block_at(size, by, number), inputs, responses, size->pixels, 1);
    }
    return operations;
}

KERNEL(explicit_jacobian) { return write_gradients(job, job->option); }

KERNEL(image_gradients) { return write_gradients(job, 1); }

/* A part is a stretch of the sum, which stays in cache while the images go by. */
PARTED_KERNEL(add_squares) {
    enum { LENGTH = 2048 };
    const int64_t parameters = job->size->parameters;
    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(parameters, LENGTH)) {
        const int64_t start = part * LENGTH, length = MIN(LENGTH, parameters - start);
        real *sum = (real *)job->add_blocks.gradient + start;
        EACH(i, job->images) EACH_VECTOR_AT(at, length) {
            vec value = load_first((const real *)job->add_blocks.blocks + i * parameters + start + at, length - at);
            store_first(sum + at, length - at, load_first(sum + at, length - at) + value * value);
        }
        done += job->images * length;
    }
    return 2 * done;
}

/* `place` has the node's offset among the folded weights, and their length. */
KERNEL(unpack_gradients) {
    const int64_t *place = job->unpack_gradients.place, parameters = job->size->parameters;
    EACH(i, job->images)
        memcpy((real *)job->unpack_gradients.result + place[0] + i * place[1],
               (const real *)job->unpack_gradients.gradients + i * parameters, parameters * REAL_BYTES);
    return 0;
}

/* In these two the option is the number of the Jacobian's rows an image. A stretch of the responses
 * stays in cache while those go by. */
#define EACH_STRETCH(start, length, outputs) \
    for (int64_t start = 0, length; (length = MIN(4096, (outputs) - start)) > 0; start += length)

KERNEL(hadamard) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    const real *jacobian = job->hadamard.jacobian, *responses = job->hadamard.source;
    real *total = job->hadamard.result;
    EACH(i, job->images) EACH_STRETCH(start, length, outputs)
        for (int64_t row = i * job->option; row < (i + 1) * job->option; row++)
            total[row] += dot(jacobian + row * outputs + start, responses + i * outputs + start, length);
    return 2 * job->images * job->option * outputs;
}

KERNEL(hadamard_transpose) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    const real *jacobian = job->hadamard.jacobian, *shares = job->hadamard.source;
    EACH(i, job->images) EACH_STRETCH(start, length, outputs) {
        real *responses = (real *)job->hadamard.result + i * outputs + start;
        memset(responses, 0, length * REAL_BYTES);
        for (int64_t row = i * job->option; row < (i + 1) * job->option; row++)
            add_scaled(responses, shares[row], jacobian + row * outputs + start, length);
    }
    return 2 * job->images * job->option * outputs;
}

/* In these two the option is the number of positions in each image, as in sample.c. */

KERNEL(sample_patches) {
    const int64_t channels = job->size->channels;
    const int32_t *positions = job->sample_patches.positions;
    EACH_ROW(k) {
        const int64_t pixel = k / job->option * job->size->pixels + positions[k];
        real *patch = (real *)job->sample_patches.result + k * (channels + 1);
        memcpy(patch, (const real *)job->sample_patches.inputs + pixel * channels, channels * REAL_BYTES);
        patch[channels] = 1;
    }
    return 0;
}

KERNEL(sample_responses) {
    const int64_t filters = job->size->filters;
    const int32_t *positions = job->sample_responses.positions;
    const choice_t *choice = job->sample_responses.choice;
    EACH_ROW(k) {
        const int64_t at = (k / job->option * job->size->pixels + positions[k]) * filters;
        real *responses = (real *)job->sample_responses.result + k * filters;
        memcpy(responses, (const real *)job->sample_responses.cotangent + at, filters * REAL_BYTES);
        if (choice) EACH(f, filters) responses[f] = choice[at + f] == DEAD ? 0 : responses[f];
    }
    return 0;
}
