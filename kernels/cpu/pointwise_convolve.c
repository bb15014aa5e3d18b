/* The three products with a 1x1 convolution's weights. See pointwise.h, and convolve.h for the operands.
 * The pixels are read where they lie. A tile is finished while it is in the first-level cache: with the
 * addend, and with the ReLU or the activation that follows. Only a ReLU has choices.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_pointwise.py. */
#include "pointwise.h"

#define GROUP (32 * TILE_ROWS)  /* the most rows of a part */
#define CACHED_BYTES (1 << 17) /* of weights that stay in the second-level cache */

/* Packed weights are in the order of use, by stretch and then by panel. A row of biases follows. */
typedef struct {
    int64_t depth, columns, vectors, panels, stretch;
} layout;

INLINE layout layout_of(int64_t depth, int64_t columns) {
    int64_t vectors = CEIL_DIV(columns, LANES);
    return (layout){depth, columns, vectors, CEIL_DIV(vectors, TILE_VECTORS), even_length(depth, STRETCH, LANES)};
}

INLINE layout forth(const sizes *size) { return layout_of(size->channels, size->filters); }
INLINE layout back(const sizes *size) { return layout_of(size->filters, size->channels); }
INLINE int64_t bytes_of(layout of) { return (of.depth + 1) * of.vectors * sizeof(vec); }
INLINE int64_t first_vector(layout of, int64_t panel) { return part_start(of.vectors, of.panels, panel); }

SIZED_CONSTANT(forward_weight_bytes) { return bytes_of(forth(size)); }
SIZED_CONSTANT(respond_weight_bytes) { return bytes_of(forth(size)); }
SIZED_CONSTANT(input_gradient_weight_bytes) { return bytes_of(back(size)); }
SIZED_CONSTANT(forward_weight_parts) { return forth(size).panels; }
SIZED_CONSTANT(respond_weight_parts) { return forth(size).panels; }
SIZED_CONSTANT(input_gradient_weight_parts) { return back(size).panels; }

__attribute__((noinline)) void pack_forward_weights(const real *parameters, vec *packed, int64_t first, int64_t end,
                                                    const sizes *size) {
    const layout of = forth(size);
    for (int64_t panel = first; panel < end; panel++) {
        const int64_t left = first_vector(of, panel), width = first_vector(of, panel + 1) - left;
        ROLLED EACH(v, width) {
            const int64_t filter = (left + v) * LANES, filters = of.columns - filter;
            packed[of.depth * of.vectors + left + v] = load_first(parameters + of.columns * of.depth + filter, filters);
            EACH_VECTOR_AT(at, of.depth) {
                const int64_t start = at / of.stretch * of.stretch, depth = MIN(of.stretch, of.depth - start);
                vec rows[LANES], *to = packed + start * of.vectors + left * depth + (at - start) * width + v;
                ROLLED EACH(k, LANES)
                    rows[k] = k < filters ? load_first(parameters + (filter + k) * of.depth + at, of.depth - at) : ZERO;
                transpose(rows);
                ROLLED EACH(k, MIN(LANES, of.depth - at)) to[k * width] = rows[k];
            }
        }
    }
}

void pack_respond_weights(const real *parameters, vec *packed, int64_t first, int64_t end, const sizes *size) {
    pack_forward_weights(parameters, packed, first, end, size);
}

void pack_input_gradient_weights(const real *parameters, vec *packed, int64_t first, int64_t end, const sizes *size) {
    const layout of = back(size);
    /* A few filters at a time, so that each is read from end to end. */
    EACH_VECTOR_AT(at, of.depth) {
        const int64_t start = at / of.stretch * of.stretch, depth = MIN(of.stretch, of.depth - start);
        ROLLED for (int64_t panel = first; panel < end; panel++) {
            const int64_t left = first_vector(of, panel), width = first_vector(of, panel + 1) - left;
            vec *to = packed + start * of.vectors + left * depth + (at - start) * width;
            ROLLED EACH(k, MIN(LANES, of.depth - at)) ROLLED for (int64_t v = left; v < left + width; v++)
                *to++ = load_first(parameters + (at + k) * of.columns + v * LANES, of.columns - v * LANES);
        }
    }
}

/* What is done to a tile's sums. Each may be null or zero. */
typedef struct {
    int has_bias;
    const real *addend;
    int64_t relu;
    choice_t *choice;
    activation *activate;
    real *slopes;
} ending;

/* A NaN stays alive. */
static void store_rectified(const tile_job *tile, rows_of sums, choice_t *choice) {
    ROLLED EACH(r, tile->height) EACH_VECTOR_AT(at, tile->columns) {
        const int64_t left = tile->columns - at, place = r * tile->to.stride + at;
        const vec value = load(sums.values + r * sums.stride + at);
        const ivec dead = value <= ZERO;
        store_first(tile->to.values + place, left, blend(dead, ZERO, value));
        if (!choice) continue;
        const choice_vec narrow = __builtin_convertvector(dead, choice_vec);
        if (left >= LANES)
            memcpy(choice + place, &narrow, sizeof narrow);
        else
            memcpy(choice + place, &narrow, left * sizeof(choice_t));
    }
}

/* For the tile that starts `at` in the result. */
INLINE void finish(const tile_job *tile, const ending *end, int64_t at) {
    if (!end->relu && !end->activate) return multiply(tile);
    spare_tile spare, slopes;
    const rows_of all_slopes = {end->slopes ? end->slopes + at : 0, tile->to.stride};
    if (end->slopes) fetch_rows(all_slopes, tile->height, tile->columns);
    const rows_of sums = multiply_aside(tile, &spare);
    if (end->relu) return store_rectified(tile, sums, end->choice ? end->choice + at : 0);
    end->activate(sums.values, end->slopes ? slopes.values : 0, tile->height * sums.stride);
    copy_rows(tile->to, sums, tile->height, tile->columns);
    if (end->slopes) copy_rows(all_slopes, (rows_of){slopes.values, sums.stride}, tile->height, tile->columns);
}

typedef struct {
    int64_t first, end;
} range;

/* While one panel goes by the rows, the next is fetched. Weights that stay in cache need none of
 * that, and then the next rows are. */
static void multiply_band(const call *job, layout of, const ending *end, range rows, range panels) {
    const vec *packed = job->convolve.weights;
    const real *source = job->convolve.source;
    real *result = job->convolve.result;
    const int64_t tiles = CEIL_DIV(rows.end - rows.first, TILE_ROWS), streams = bytes_of(of) > CACHED_BYTES;
    tile_job tile = {.row_stride = of.depth, .depth_stride = 1};
    ROLLED for (int64_t start = 0; start < of.depth; start += of.stretch) {
        tile.depth = MIN(of.stretch, of.depth - start);
        const int is_last = start + tile.depth == of.depth;
        ROLLED for (int64_t panel = panels.first; panel < panels.end; panel++) {
            const int64_t left = first_vector(of, panel), width = first_vector(of, panel + 1) - left;
            tile.columns = MIN(width * LANES, of.columns - left * LANES);
            tile.right = packed + start * of.vectors + left * tile.depth;
            tile.bias = is_last && end->has_bias ? packed + of.depth * of.vectors + left : zeros;
            tile.ahead = streams ? (uintptr_t)(tile.right + width * tile.depth)
                                 : (uintptr_t)source + (rows.end * of.depth + start * TILE_ROWS) * REAL_BYTES;
            tile.ahead_step = streams ? MIN(CEIL_DIV(width * (int64_t)sizeof(vec), tiles), CACHE_LINE) : TILE_ROWS * REAL_BYTES;
            ROLLED for (int64_t row = rows.first; row < rows.end; row += TILE_ROWS, tile.ahead += tile.ahead_step * tile.depth) {
                const int64_t at = row * of.columns + left * LANES;
                tile.height = MIN(TILE_ROWS, rows.end - row);
                tile.left = source + row * of.depth + start;
                tile.to = (rows_of){result + at, of.columns};
                tile.from = start ? tile.to : end->addend ? (rows_of){(real *)end->addend + at, of.columns} : NO_ROWS;
                fetch_rows(tile.to, tile.height, tile.columns);
                if (end->addend && !start) fetch_rows(tile.from, tile.height, tile.columns);
                if (is_last)
                    finish(&tile, end, at);
                else
                    multiply(&tile);
            }
        }
    }
}

/* A part is a group of rows, and where those are too few for the threads, a slice of the panels.
 * With few weights a tile of rows meets them all before the next, so the result is written in order. */
__attribute__((noinline)) static int64_t convolve(const call *job, layout of, int64_t rows, ending end) {
    const int64_t group = even_length(rows, GROUP, TILE_ROWS), groups = CEIL_DIV(rows, group);
    const int64_t slices = job->threads == 1 ? 1 : MIN(CEIL_DIV(4 * job->threads, groups), CEIL_DIV(of.panels, 2));
    const int64_t band = bytes_of(of) > CACHED_BYTES ? group : TILE_ROWS;
    int64_t operations = 0;
    EACH_PART(part, groups * slices) {
        const int64_t first = part % groups * group, last = MIN(first + group, rows), slice = part / groups;
        const range panels = {part_start(of.panels, slices, slice), part_start(of.panels, slices, slice + 1)};
        for (int64_t row = first; row < last; row += band) multiply_band(job, of, &end, (range){row, MIN(row + band, last)}, panels);
        int64_t columns = MIN(first_vector(of, panels.end) * LANES, of.columns) - first_vector(of, panels.first) * LANES;
        operations += 2 * (last - first) * of.depth * columns;
    }
    return operations;
}

APPLIES_ACTIVATION;
PARTED_KERNEL(forward) {
    const sizes *size = job->size;
    const ending end = {1, job->convolve.extra, size->relu, job->convolve.pattern, (activation *)size->activation,
                        job->convolve.slopes};
    return convolve(job, forth(size), job->images * size->pixels, end);
}

/* Dead units are left for `select_live`, and a Jacobian is zero there. */
PARTED_KERNEL(respond) {
    const ending end = {.has_bias = !job->option, .addend = job->option ? job->convolve.result : 0};
    return convolve(job, forth(job->size), job->images * job->size->pixels, end);
}

PARTED_KERNEL(input_gradient) {
    return convolve(job, back(job->size), job->images * job->option * job->size->pixels, (ending){0});
}
