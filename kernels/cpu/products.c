/* A list of matrix products of any sizes, for gpunewton/backends/cpu/kronecker.py. A part is one
 * product, of at most PANEL columns.
 *
 * The left matrix is read where it lies, a value at a time, so an inverse factor is never packed.
 * The right one is staged in the scratch, up to MOST_DEPTH rows of a panel at once.
 * Launcher: backends/cpu/kronecker.py. Reference: backends/algebra.py. Test: tests/backends/test_agreement.py. */
#include "multiply.h"

/* The first three are byte offsets from the operands of those names. Strides are in reals. */
typedef struct {
    int64_t left, right, result;
    int64_t rows, depth, columns;
    int64_t left_row_stride, left_depth_stride, right_stride, result_row_stride, result_column_stride;
} product;

/* A tile that overhangs the rows repeats the last of them. */
INLINE void multiply_rows(real *result, const real *left, const vec *right, const product *own, int64_t depth,
                          int add, int vectors) {
    ROLLED for (int64_t first = 0; first < own->rows; first += TILE_ROWS) {
        int64_t rows = MIN(TILE_ROWS, own->rows - first), stride = own->left_depth_stride;
        const real *row[TILE_ROWS];
        tile sum, found;
        EACH_IN_TILE(r, v) sum[r][v] = ZERO;
        UNROLL for (int r = 0; r < TILE_ROWS; r++) row[r] = left + (first + MIN(r, rows - 1)) * own->left_row_stride;
        ROLLED for (int64_t k = 0; k < depth; k++)
            EACH_IN_TILE(r, v) if (v < vectors) sum[r][v] += row[r][k * stride] * right[k * vectors + v];
        EACH_IN_TILE(r, v) if (v < vectors) found[r][v] = sum[r][v];
        ROLLED for (int64_t r = 0; r < rows; r++) {
            real *to = result + (first + r) * own->result_row_stride;
            for (int64_t c = 0, step = own->result_column_stride; c < own->columns; c++)
                to[c * step] = ((const real *)found[r])[c] + (add ? to[c * step] : 0);
        }
    }
}

INLINE void multiply(const call *job, const product *own, int vectors) {
    const real *left = (const real *)((uintptr_t)job->products.left + own->left);
    const real *right = (const real *)((uintptr_t)job->products.right + own->right);
    real *result = (real *)((uintptr_t)job->products.result + own->result);
    vec *staged = job->scratch;
    int64_t stretch = CEIL_DIV(own->depth, CEIL_DIV(own->depth, MOST_DEPTH));
    for (int64_t start = 0; start < own->depth; start += stretch) {
        int64_t depth = MIN(stretch, own->depth - start);
        ROLLED for (int64_t k = 0; k < depth; k++)
            UNROLL for (int v = 0; v < vectors; v++)
                staged[k * vectors + v] = load_within(right + (start + k) * own->right_stride, v, own->columns);
        multiply_rows(result, left + start * own->left_depth_stride, staged, own, depth, start > 0, vectors);
    }
}

/* The operands are the list, then left, right and result; the option is the list's length. */
PARTED_KERNEL(products) {
    int64_t operations = 0;
    EACH_PART(part, job->option) {
        const product *own = (const product *)job->products.list + part;
        if (own->columns <= LANES)
            multiply(job, own, 1);
        else if (own->columns <= 2 * LANES || TILE_VECTORS == 2)
            multiply(job, own, 2);
        else
            multiply(job, own, TILE_VECTORS);
        operations += 2 * own->rows * own->depth * own->columns;
    }
    return operations;
}
