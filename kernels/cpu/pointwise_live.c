/* Leaves out the dead units of a 1x1 convolution with a ReLU, on the way to its other kernels and
 * from them. The option is the number of rows an image.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_pointwise.py. */
#include "vector.h"

static int64_t keep_live(const call *job, int64_t rows) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    EACH(row, job->images * rows) {
        const choice_t *restrict choice = (const choice_t *)job->select.pattern + row / rows * outputs;
        const real *restrict source = (const real *)job->select.source + row * outputs;
        real *restrict result = (real *)job->select.result + row * outputs;
        EACH(i, outputs) {
            real value = source[i];
            result[i] = choice[i] == DEAD ? 0 : value;
        }
    }
    return 0;
}

KERNEL(scatter) { return keep_live(job, job->option); }

KERNEL(select_live) { return keep_live(job, 1); }
