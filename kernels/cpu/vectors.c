/* The solvers' vector operations, as in gpunewton/backends/algebra.py, each in one pass.
 * Launcher: backends/cpu/algebra.py. Reference: backends/algebra.py. Test: tests/backends/test_agreement.py. */
#include "vector.h"

#define EACH(i) for (int64_t i = 0; i < length; i++)

/* `out` may be x or y. */
void combine(int64_t length, real *out, const real *x, const real *y, double a, double b) {
    EACH(i) out[i] = (real)a * x[i] + (real)b * y[i];
}

void add_dot(int64_t length, double *tally, const real *x, const real *y, double scale) {
    enum { CHAINS = 16 };
    double sum[CHAINS] = {0}, total = 0;
    int64_t i = 0;
    for (; i + CHAINS <= length; i += CHAINS)
        for (int k = 0; k < CHAINS; k++) sum[k] += (double)x[i + k] * y[i + k];
    for (; i < length; i++) total += (double)x[i] * y[i];
    for (int k = 0; k < CHAINS; k++) total += sum[k];
    *tally += scale * total;
}

void subtract_outer(int64_t length, int64_t rows, real *restrict matrix, const real *restrict column,
                    const real *restrict row) {
    for (int64_t r = 0; r < rows; r++) EACH(i) matrix[r * length + i] -= column[r] * row[i];
}

/* Copies the lower triangle to the upper, in squares that stay in cache. */
void mirror(int64_t length, real *matrix) {
    enum { SIDE = 16 };
    for (int64_t top = 0; top < length; top += SIDE)
        for (int64_t left = top; left < length; left += SIDE)
            for (int64_t r = top; r < MIN(top + SIDE, length); r++)
                for (int64_t c = MAX(left, r + 1); c < MIN(left + SIDE, length); c++)
                    matrix[r * length + c] = matrix[c * length + r];
}
