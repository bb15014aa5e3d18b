/* input_gradient for the Jacobian's CLASSES rows at once. See sparse.h.
 *
 * With that many rows it pays to regroup a block's live units by position. A register tile is then
 * JACOBIAN_ROWS rows by a few vectors of one input pixel, summed over the filters that are live at a
 * position: one store for all of them, where input_gradient makes one for each. */
#include "sparse.h"

#define PIXEL_VECTORS (SLAB_VECTORS % 2 ? 1 : 2)
#define BLOCK_UNITS ((int64_t)BLOCK_HEIGHT * BLOCK_WIDTH * FILTERS)
enum { NONE = -1 };

typedef struct {
    int32_t last[STAGED_PIXELS]; /* for each patch corner, a list of units through `earlier` */
    int32_t earlier[BLOCK_UNITS], filter[BLOCK_UNITS];
    const vec *weights[FILTERS]; /* these two are of the position at hand */
    real values[FILTERS][JACOBIAN_ROWS];
} jacobian_scratch;

SCRATCH(input_jacobian, jacobian_scratch);

#define EACH_ROW_AND_VECTOR(r, v) \
    UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++) UNROLL for (int v = 0; v < PIXEL_VECTORS; v++)

static void group_by_position(jacobian_scratch *work, const uint32_t *start, const uint32_t *patch) {
    memset(work->last, NONE, sizeof work->last);
    ROLLED for (int32_t f = 0; f < FILTERS; f++)
        ROLLED for (uint32_t unit = start[f]; unit < start[f + 1]; unit++) {
            int32_t *last = work->last + patch[unit] / (SLAB_VECTORS * sizeof(vec));
            work->earlier[unit - *start] = *last, work->filter[unit - *start] = f;
            *last = unit - *start;
        }
}

/* Returns the number of live filters. Rows past the last repeat it, and are never stored. */
static int64_t gather_position(jacobian_scratch *work, int64_t corner, const filter_slab *filters,
                               const real *responses, int64_t rows) {
    int64_t count = 0;
    for (int32_t unit = work->last[corner]; unit != NONE; unit = work->earlier[unit], count++) {
        work->weights[count] = filters[work->filter[unit]].weight;
        UNROLL for (int r = 0; r < JACOBIAN_ROWS; r++)
            work->values[count][r] = responses[MIN(r, rows - 1) * RESPONSES + unit];
    }
    return count;
}

INLINE void add_to_pixel(real *pixel, const jacobian_scratch *work, int64_t count, int64_t tap,
                         int64_t rows) {
    ROLLED for (int64_t first = 0; first < CEIL_DIV(CHANNELS, LANES); first += PIXEL_VECTORS) {
        int64_t at = first / SLAB_VECTORS * FILTERS * (PATCH_VECTORS + 1) + tap * SLAB_VECTORS +
                     first % SLAB_VECTORS;
        vec sum[JACOBIAN_ROWS][PIXEL_VECTORS];
        EACH_ROW_AND_VECTOR(r, v)
            sum[r][v] = r < rows ? load_within(pixel + r * INPUTS, first + v, CHANNELS) : ZERO;
        ROLLED for (int64_t k = 0; k < count; k++)
            EACH_ROW_AND_VECTOR(r, v) sum[r][v] += work->values[k][r] * work->weights[k][at + v];
        EACH_ROW_AND_VECTOR(r, v)
            if (r < rows) store_within(pixel + r * INPUTS, first + v, CHANNELS, sum[r][v]);
    }
}

static void spread_rows(real *gradient, jacobian_scratch *work, const filter_slab *filters,
                        const real *responses, int64_t block, int64_t first_row) {
    int64_t rows = classes_from(first_row);
    ROLLED for (int64_t corner = 0; corner < STAGED_PIXELS; corner++) {
        int64_t count = gather_position(work, corner, filters, responses, rows);
        if (!count) continue;
        ROLLED for (int64_t tap = 0; tap < TAPS; tap++) {
            int64_t y = block_top(block) + corner / REACH(BLOCK_WIDTH) + tap / SIZE;
            int64_t x = block_left(block) + corner % REACH(BLOCK_WIDTH) + tap % SIZE;
            if (inside(y, x))
                add_to_pixel(gradient + (y * WIDTH + x) * CHANNELS, work, count, tap, rows);
        }
    }
}

KERNEL(input_jacobian) {
    const filter_slab *filters = job->operand[0];
    const pattern *units = job->operand[1];
    const real *responses = job->operand[2];
    real *gradient = job->operand[3];

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++, units++) {
        live += live_units(units);
        memset(gradient + i * CLASSES * INPUTS, 0, CLASSES * INPUTS * REAL_BYTES);
        for (int64_t block = 0; block < BLOCKS; block++) {
            const uint32_t *start = units->start + block * FILTERS;
            group_by_position(job->scratch, start, units->patch);
            ROLLED for (int64_t row = 0; row < CLASSES; row += JACOBIAN_ROWS)
                spread_rows(gradient + (i * CLASSES + row) * INPUTS, job->scratch, filters,
                            responses + (i * CLASSES + row) * RESPONSES + *start, block, row);
        }
    }
    return 2 * live * CLASSES * DEPTH;
}
