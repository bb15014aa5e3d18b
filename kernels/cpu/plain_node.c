/* The kernels that are the same for every family of plain_node.h.
 * Launcher: backends/cpu/node_kernels.py. Reference: backends/plain_operation.py. Test: tests/nn/test_every_layer.py. */
#include "plain_node.h"

KERNEL(add_rows) {
    const real *restrict base = job->add_rows.base, *restrict added = job->add_rows.added;
    real *restrict result = job->add_rows.result;
    int64_t count = job->images * job->option * OUTPUTS;
    EACH(i, count) result[i] = base[i] + added[i];
    return count;
}

#if PARAMETERS
enum { STRETCH = 1024 };

/* gradient += the rows, each times its share if there are any. A part is a stretch of the gradient. */
INLINE int64_t add_up(const call *job, real *restrict gradient, const real *restrict rows, int64_t count,
                      const real *shares) {
    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(PARAMETERS, STRETCH)) {
        int64_t start = part * STRETCH, end = MIN(start + STRETCH, PARAMETERS);
        EACH(row, count) {
            real share = shares ? shares[row] : 1;
            for (int64_t k = start; k < end; k++) gradient[k] += share * rows[row * PARAMETERS + k];
        }
        done += count * (end - start);
    }
    return 2 * done;
}

PARTED_KERNEL(add_blocks) { return add_up(job, job->add_blocks.gradient, job->add_blocks.blocks, job->images, 0); }

PARTED_KERNEL(explicit_transpose) {
    return add_up(job, job->explicit_transpose.gradient, job->explicit_transpose.jacobian,
                  job->images * job->option, job->explicit_transpose.shares);
}

KERNEL(explicit_product) {
    const real *direction = job->explicit_product.direction, *jacobian = job->explicit_product.jacobian;
    real *total = job->explicit_product.total;
    EACH_ROW(row) {
        vec sum = ZERO;
        EACH(v, CEIL_DIV(PARAMETERS, LANES))
            sum += load_part(jacobian + row * PARAMETERS, v, PARAMETERS) * load_part(direction, v, PARAMETERS);
        total[row] += sum_lanes(sum);
    }
    return 2 * job->images * job->option * PARAMETERS;
}
#endif
