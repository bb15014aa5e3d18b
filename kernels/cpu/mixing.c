/* The maximum, or with MEAN the mean, of windows of SIZE x WINDOW_WIDTH pixels, which may overlap.
 * Operands are as in convolve.h, with no weights.
 * Launcher: backends/cpu/operations.py. Reference: nn/layers/pools.py. Test: tests/backends/test_fused_operation.py. */
#include "layer.h"

#define SHARE ((real)(1.0 / SIZE / WINDOW_WIDTH))

/* The pixels of a window that lie in the image: where each starts, and its place in the window. */
#define EACH_PLACE(pixel, place, window)                                                           \
    for (int64_t top = (window) / OUT_WIDTH * STRIDE - PAD, left = (window) % OUT_WIDTH * STRIDE - PAD, \
                 y = MAX(top, 0); y < MIN(top + SIZE, HEIGHT); y++)                                \
        for (int64_t x = MAX(left, 0), pixel = (y * WIDTH + x) * CHANNELS,                         \
                     place = (y - top) * WINDOW_WIDTH + x - left;                                  \
             x < MIN(left + WINDOW_WIDTH, WIDTH); x++, place++, pixel += CHANNELS)

#define EACH_UNIT(image, images, window, v)              \
    for (int64_t image = 0; image < (images); image++)   \
        for (int64_t window = 0; window < WINDOWS; window++) \
            for (int64_t v = 0; v < FILTER_VECTORS; v++)

/* What passes between a window and one of its places. */
INLINE vec passed(vec value, ivec choice, lane_int place) {
    return MEAN ? blend(choice == DEAD, ZERO, value * SHARE) : blend(choice == place, value, ZERO);
}

KERNEL(forward) {
    const real *input = job->convolve.source;
    results to = results_of(job);
    EACH_UNIT(i, job->images, w, v) {
        maximum best = {MEAN ? ZERO : splat(-__builtin_inf()), {0}};
        ivec unordered = {0};
        EACH_PLACE(pixel, place, w) {
            vec value = load_part(input + i * INPUTS + pixel, v, CHANNELS);
            if (MEAN)
                best.value += value * SHARE;
            else
                challenge(&best, value, place), unordered |= value != value;
        }
        /* All bits set is a NaN, which so stays to be seen. */
        activate(to, i * OUTPUTS + w * FILTERS, v, (vec)((ivec)best.value | unordered), best.choice);
    }
    return job->images * OUTPUTS * SIZE * WINDOW_WIDTH;
}

KERNEL(respond) {
    const real *input = job->convolve.source;
    results to = results_of(job);
    EACH_UNIT(i, job->images, w, v) {
        ivec choice = load_choices(to.choice + i * OUTPUTS + w * FILTERS, v);
        vec sum = ZERO;
        EACH_PLACE(pixel, place, w) sum += passed(load_part(input + i * INPUTS + pixel, v, CHANNELS), choice, place);
        store_part(to.output + i * OUTPUTS + w * FILTERS, v, FILTERS, sum);
    }
    return job->images * OUTPUTS * SIZE * WINDOW_WIDTH;
}

KERNEL(input_gradient) {
    const real *cotangent = job->convolve.source;
    results to = results_of(job);
    int64_t rows = job->images * job->option;
    memset(to.output, 0, rows * INPUTS * REAL_BYTES);
    EACH_UNIT(row, rows, w, v) {
        ivec choice = load_choices(to.choice + row / job->option * OUTPUTS + w * FILTERS, v);
        vec value = load_part(cotangent + row * OUTPUTS + w * FILTERS, v, FILTERS);
        EACH_PLACE(pixel, place, w) {
            real *own = to.output + row * INPUTS + pixel;
            store_part(own, v, CHANNELS, load_part(own, v, CHANNELS) + passed(value, choice, place));
        }
    }
    return rows * OUTPUTS * SIZE * WINDOW_WIDTH;
}
