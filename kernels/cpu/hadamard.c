/* Products with a stored Jacobian, in the layouts of the header built with this file.
 *
 * An image's Jacobian is CLASSES rows: response rows for the Hadamard-sum, or packed weights where
 * it is explicit. Up to 12 are read side by side, to keep as many memory streams in flight.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#define SIDE_BY_SIDE CEIL_DIV(CLASSES, CEIL_DIV(CLASSES, 12))

/* total[k] += rows[k] . values */
INLINE void dot_rows(real *total, const real *rows, int64_t stride, const real *values,
                     int64_t count) {
    ROLLED for (int64_t first = 0; first < CLASSES; first += SIDE_BY_SIDE) {
        vec sum[SIDE_BY_SIDE] = {{0}};
        ROLLED for (uint64_t u = 0; u < (uint64_t)count; u += LANES)
            UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++)
                if (first + k < CLASSES)
                    sum[k] += load_part(rows + (first + k) * stride, u / LANES, stride) *
                              load_part(values, u / LANES, stride);
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++)
            if (first + k < CLASSES) total[first + k] += sum_lanes(sum[k]);
    }
}

/* values = the sum over k of weights[k] * rows[k], plus what was there if `add` */
INLINE void combine_rows(real *values, const real *rows, int64_t stride, const real *weights,
                         int64_t count, int add) {
    ROLLED for (int64_t first = 0; first < CLASSES; first += SIDE_BY_SIDE) {
        vec weight[SIDE_BY_SIDE];
        UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++)
            weight[k] = splat(first + k < CLASSES ? weights[first + k] : 0);
        ROLLED for (uint64_t u = 0; u < (uint64_t)count; u += LANES) {
            vec sum = first || add ? load_part(values, u / LANES, stride) : ZERO;
            UNROLL for (int k = 0; k < SIDE_BY_SIDE; k++)
                if (first + k < CLASSES)
                    sum += weight[k] * load_part(rows + (first + k) * stride, u / LANES, stride);
            store_part(values, u / LANES, stride, sum);
        }
    }
}

KERNEL(hadamard) {
    const pattern *units = job->hadamard.pattern;
    const real *jacobian = job->hadamard.jacobian, *responses = job->hadamard.source;
    real *total = job->hadamard.result;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++) {
        live += live_units(units + i);
        dot_rows(total + i * CLASSES, jacobian + i * CLASSES * RESPONSES, RESPONSES,
                 responses + i * RESPONSES, live_units(units + i));
    }
    return 2 * live * CLASSES;
}

KERNEL(hadamard_transpose) {
    const pattern *units = job->hadamard.pattern;
    const real *jacobian = job->hadamard.jacobian, *weights = job->hadamard.source;
    real *responses = job->hadamard.result;

    int64_t live = 0;
    for (int64_t i = 0; i < job->images; i++) {
        live += live_units(units + i);
        combine_rows(responses + i * RESPONSES, jacobian + i * CLASSES * RESPONSES, RESPONSES,
                     weights + i * CLASSES, live_units(units + i), 0);
    }
    return 2 * live * CLASSES;
}

#ifdef PACKED_LENGTH
KERNEL(explicit_product) {
    const real *direction = job->explicit_product.direction, *jacobian = job->explicit_product.jacobian;
    real *total = job->explicit_product.total;

    for (int64_t i = 0; i < job->images; i++)
        dot_rows(total + i * CLASSES, jacobian + i * CLASSES * PACKED_LENGTH, PACKED_LENGTH,
                 direction, PACKED_LENGTH);
    return 2 * job->images * CLASSES * PACKED_LENGTH;
}

/* A part is a stretch of the gradient, which stays in cache while the images go by. */
PARTED_KERNEL(explicit_transpose) {
    enum { STRETCH = 2048 };
    real *gradient = job->explicit_transpose.gradient;
    const real *jacobian = job->explicit_transpose.jacobian, *weights = job->explicit_transpose.shares;

    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(PACKED_LENGTH, STRETCH)) {
        int64_t start = part * STRETCH, count = MIN(STRETCH, PACKED_LENGTH - start);
        for (int64_t i = 0; i < job->images; i++, done += count)
            combine_rows(gradient + start, jacobian + i * CLASSES * PACKED_LENGTH + start, PACKED_LENGTH,
                         weights + i * CLASSES, count, 1);
    }
    return 2 * done * CLASSES;
}
#endif
