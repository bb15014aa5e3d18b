/* gram += row * row^T, over every position of the images. With OF_PATCHES a row is the patch and then
 * a 1, and else it is the responses. Neither is ever written out whole.
 *
 * Only the Gram matrix's lower triangle is right. A part is one square of it, with a side of
 * SQUARE_VECTORS vectors. TILE_ROWS divides a panel.
 * Launcher: backends/cpu/curvature.py. Reference: engine/image_parts.py. Test: tests/backends/test_agreement.py. */
#include "multiply.h"
#include "patches.h"

#define SIDE (OF_PATCHES ? DEPTH + 1 : FILTERS)
#define SQUARE_SIDE (SQUARE_VECTORS * LANES)
#define SQUARES_ACROSS CEIL_DIV(SIDE, SQUARE_SIDE)
#define PLACES (POOL * POOL)
#define GROUP 64
#define SLOT (SQUARE_VECTORS | 1) /* odd, which keeps rows out of each other's cache sets */

typedef vec staged_rows[GROUP][SLOT];

typedef struct {
    staged_rows left, right;
    vec sum[SQUARE_SIDE][SQUARE_VECTORS];
} gram_scratch;

SCRATCH(add_gram, gram_scratch);

/* The values from `start` of one row. What lies past its end stays zero. */
INLINE void stage_row(vec *to, const call *job, uint64_t row, int64_t start) {
    uint64_t window = row / PLACES, place = row % PLACES;
    int64_t vectors = CEIL_DIV(MIN(SQUARE_SIDE, SIDE - start), LANES);
#if OF_PATCHES
    const real *roots = job->add_gram.factors;
    int64_t end = MIN(start + SQUARE_SIDE, DEPTH);
    copy_patch((real *)to, job->add_gram.source, window, place, start, end);
    if (end < start + SQUARE_SIDE) ((real *)to)[end - start] = 1;
    for (int64_t v = 0; roots && v < vectors; v++) to[v] *= roots[window / WINDOWS];
#else
    const real *cotangent = (const real *)job->add_gram.source + window * FILTERS;
    const choice_t *choice = (const choice_t *)job->add_gram.factors + window * FILTERS;
    for (int64_t v = 0, own = start / LANES; v < vectors; v++, own++) {
        to[v] = load_part(cotangent, own, FILTERS);
        if (POOL > 1 || RELU) to[v] = blend(load_choices(choice, own) == (lane_int)place, to[v], ZERO);
    }
#endif
}

static void stage_rows(staged_rows staged, const call *job, int64_t first, int64_t count, int64_t start) {
    for (int64_t slot = 0; slot < count; slot++) stage_row(staged[slot], job, first + slot, SQUARES_ACROSS > 1 ? start : 0);
}

/* On the diagonal both sides are the left one. Returns the operations. */
__attribute__((noinline)) static int64_t multiply_square(gram_scratch *work, int64_t count, int64_t height,
                                                         int on_diagonal) {
    int64_t tiles = 0;
    ROLLED for (int64_t panel = 0; panel < SQUARE_VECTORS; panel += TILE_VECTORS)
        ROLLED for (int64_t row = on_diagonal ? panel * LANES : 0; row < height; row += TILE_ROWS, tiles++) {
            tile sum;
            EACH_IN_TILE(r, v) sum[r][v] = ZERO;
            multiply_tile(sum, TILE_ROWS, (matrix){(const real *)work->left + row, 1, SLOT * LANES},
                          (on_diagonal ? work->left : work->right)[0] + panel, SLOT, count);
            EACH_IN_TILE(r, v) work->sum[row + r][panel + v] += sum[r][v];
        }
    return 2 * tiles * count * TILE_ROWS * PANEL;
}

PARTED_KERNEL(add_gram) {
    gram_scratch *work = job->scratch;
    int64_t rows = job->images * WINDOWS * PLACES, operations = 0;
    EACH_PART(part, SQUARES_ACROSS * SQUARES_ACROSS) {
        int64_t top = part % SQUARES_ACROSS * SQUARE_SIDE, left = part / SQUARES_ACROSS * SQUARE_SIDE;
        int64_t height = MIN(SQUARE_SIDE, SIDE - top);
        if (left > top) continue;
        memset(work->sum, 0, sizeof work->sum);
        if (height < SQUARE_SIDE) memset(work->left, 0, sizeof work->left);
        for (int64_t first = 0; first < rows; first += GROUP) {
            int64_t count = MIN(GROUP, rows - first);
            stage_rows(work->left, job, first, count, top);
            if (left < top) stage_rows(work->right, job, first, count, left);
            operations += multiply_square(work, count, height, left == top);
        }
        for (int64_t row = 0; row < height; row++) {
            real *restrict own = (real *)job->add_gram.gram + (top + row) * SIDE + left;
            for (int64_t k = 0; k < MIN(SQUARE_SIDE, SIDE - left); k++) own[k] += ((const real *)work->sum[row])[k];
        }
    }
    return operations;
}
