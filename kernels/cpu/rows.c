/* Sums of the rows of cotangents and Jacobians, for any node that has no such kernel of its own.
 * The option is the number of rows an image. Gradients are laid out as the folded weights are.
 * Launcher: backends/cpu/operations.py. Reference: backends/plain_operation.py. Test: tests/nn/test_every_layer.py. */
#include "any_size.h"

/* result = base + added, without the dead units of `added`. The base or the choices may be null. */
KERNEL(add_live) {
    const int64_t outputs = job->size->pixels * job->size->filters;
    EACH_ROW(row) {
        const real *restrict added = (const real *)job->add_live.added + row * outputs;
        real *restrict result = (real *)job->add_live.result + row * outputs;
        if (!job->add_live.choice && !job->add_live.base) {
            memcpy(result, added, outputs * REAL_BYTES);
        } else if (!job->add_live.choice) {
            const real *restrict base = (const real *)job->add_live.base + row * outputs;
            EACH(i, outputs) result[i] = base[i] + added[i];
        } else {
            const choice_t *restrict choice = (const choice_t *)job->add_live.choice + row / job->option * outputs;
            const real *restrict base = job->add_live.base ? (const real *)job->add_live.base + row * outputs : 0;
            EACH(i, outputs) {
                real value = added[i];
                value = choice[i] == DEAD ? 0 : value;
                result[i] = base ? base[i] + value : value;
            }
        }
    }
    return job->images * job->option * outputs;
}

/* gradient += the first `width` values of the rows, each times its share if there are any. A part is a
 * stretch of the gradient. */
static int64_t add_up(const call *job, real *gradient, const real *rows, int64_t count, int64_t width,
                      const real *shares) {
    enum { STRETCH = 2048 };
    const int64_t parameters = job->size->parameters;
    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(width, STRETCH)) {
        int64_t start = part * STRETCH, length = MIN(STRETCH, width - start);
        EACH(row, count) add_scaled(gradient + start, shares ? shares[row] : 1, rows + row * parameters + start, length);
        done += count * length;
    }
    return 2 * done;
}

PARTED_KERNEL(add_blocks) {
    const int64_t width = job->size->parameters - (SUMS_BIASES(job) ? 0 : job->size->filters);
    return add_up(job, job->add_blocks.gradient, job->add_blocks.blocks, job->images, width, 0);
}

PARTED_KERNEL(explicit_transpose) {
    return add_up(job, job->explicit_transpose.gradient, job->explicit_transpose.jacobian,
                  job->images * job->option, job->size->parameters, job->explicit_transpose.shares);
}

KERNEL(explicit_product) {
    const int64_t parameters = job->size->parameters;
    const real *direction = job->explicit_product.direction, *jacobian = job->explicit_product.jacobian;
    real *total = job->explicit_product.total;
    EACH_ROW(row) total[row] += dot(jacobian + row * parameters, direction, parameters);
    return 2 * job->images * job->option * parameters;
}
