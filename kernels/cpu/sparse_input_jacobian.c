/* input_gradient for the Jacobian's CLASSES rows at once. See sparse.h.
 *
 * With that many rows it pays to sort a block's live units by position. The units whose patches meet
 * a pixel in one filter row are then neighbours, and a register tile, JACOBIAN_ROWS rows by
 * PIXEL_VECTORS vectors of that pixel, takes in all of them before it is stored.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

#define TAP_LENGTH (SLAB_VECTORS * LANES)
#define FILTER_LENGTH ((PATCH_VECTORS + 1) * LANES)

typedef struct {
    int32_t weight; /* where its filter starts in a slab, less a tap for each column to its left */
    real response[JACOBIAN_ROWS];
} sorted_unit;

typedef struct {
    uint32_t first[STAGED_PIXELS + 2]; /* the first unit of each patch corner */
    sorted_unit unit[BLOCK_UNITS];
} jacobian_scratch;

SCRATCH(input_jacobian, jacobian_scratch);

#define EACH_ROW_AND_VECTOR(r, v) \
    UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++) UNROLL for (int v = 0; v < PIXEL_VECTORS; v++)

/* The first half of a counting sort of a block's units by their patches' corners. Returns each
 * corner's next free place; once all are taken, `first` holds each corner's first unit. */
INLINE uint32_t *count_corners(uint32_t first[STAGED_PIXELS + 2], const uint32_t *start,
                               const uint32_t *patch) {
    memset(first, 0, (STAGED_PIXELS + 2) * sizeof *first);
    for (uint64_t unit = start[0], end = start[FILTERS]; unit < end; unit++)
        first[corner_of(patch[unit]) + 2]++;
    for (int64_t corner = 2; corner <= STAGED_PIXELS; corner++) first[corner] += first[corner - 1];
    return first + 1;
}

/* Rows past the last repeat it, and are never stored. */
INLINE void sort_units(jacobian_scratch *work, const uint32_t *start, const uint32_t *patch,
                       const real *responses, int64_t rows) {
    uint32_t *next = count_corners(work->first, start, patch);
    ROLLED for (int32_t f = 0; f < FILTERS; f++)
        ROLLED for (uint64_t unit = start[f], end = start[f + 1]; unit < end; unit++) {
            int32_t corner = corner_of(patch[unit]);
            sorted_unit *place = work->unit + next[corner]++;
            place->weight = f * FILTER_LENGTH - corner % REACH(BLOCK_WIDTH) * TAP_LENGTH;
            UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++)
                place->response[r] = responses[MIN(r, rows - 1) * RESPONSES + unit];
        }
}

/* `y` and `x` are the pixel's place in the block. A tile that overhangs repeats the last vector. */
INLINE void add_to_pixel(real *pixel, const jacobian_scratch *work, const filter_slab *filters,
                         int64_t y, int64_t x, int64_t first, int64_t rows) {
    const real *weights[PIXEL_VECTORS];
    UNROLL for (int v = 0; v < PIXEL_VECTORS; v++) {
        uint64_t index = MIN(first + v, CHANNEL_VECTORS - 1);
        weights[v] = (const real *)(filters + index / SLAB_VECTORS * FILTERS) +
                     index % SLAB_VECTORS * LANES;
    }
    vec sum[JACOBIAN_ROWS][PIXEL_VECTORS];
    EACH_ROW_AND_VECTOR(r, v)
        sum[r][v] = r < rows ? load_within(pixel + r * INPUTS, first + v, CHANNELS) : ZERO;
    ROLLED for (int64_t ky = 0; ky <= MIN(y, SIZE - 1); ky++) {
        const uint32_t *corners = work->first + (y - ky) * REACH(BLOCK_WIDTH);
        const sorted_unit *unit = work->unit + corners[MAX(x - SIZE + 1, 0)];
        const sorted_unit *end = work->unit + corners[x + 1];
        int64_t tap = (ky * SIZE + x) * TAP_LENGTH;
        ROLLED for (; unit < end; unit++)
            EACH_ROW_AND_VECTOR(r, v)
                sum[r][v] += unit->response[r] * load(weights[v] + (tap + unit->weight));
    }
    EACH_ROW_AND_VECTOR(r, v)
        if (r < rows) store_within(pixel + r * INPUTS, first + v, CHANNELS, sum[r][v]);
}

static void add_rows(real *gradient, jacobian_scratch *work, const filter_slab *filters,
                     const pattern *units, const real *responses, int64_t block, int64_t row) {
    int64_t rows = classes_from(row), top = block_top(block), left = block_left(block);
    sort_units(work, units->start + block * FILTERS, units->patch, responses + row * RESPONSES, rows);
    ROLLED for (int64_t first = 0; first < CHANNEL_VECTORS; first += PIXEL_VECTORS)
        EACH_PIXEL_INSIDE(y, x, top, left)
            add_to_pixel(gradient + row * INPUTS + (y * WIDTH + x) * CHANNELS, work, filters, y - top,
                         x - left, first, rows);
}

KERNEL(input_jacobian) {
    const filter_slab *filters = job->convolve.weights;
    const real *responses = job->convolve.source;
    const pattern *units = job->convolve.pattern;
    real *gradient = job->convolve.result;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++, units++, gradient += CLASSES * INPUTS) {
        live += live_units(units);
        ROLLED for (int64_t row = 0; row < CLASSES; row += JACOBIAN_ROWS) {
            memset(gradient + row * INPUTS, 0, classes_from(row) * INPUTS * REAL_BYTES);
            for (int64_t block = 0; block < BLOCKS; block++)
                add_rows(gradient, job->scratch, filters, units, responses + i * CLASSES * RESPONSES,
                         block, row);
        }
    }
    return 2 * live * CLASSES * DEPTH;
}
