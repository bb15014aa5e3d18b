/* The mean of each channel over an image of any size. Operands are as in convolve.h, with no weights
 * and no choices.
 * Launcher: backends/cpu/operations.py. Reference: nn/layers/pools.py. Test: tests/backends/test_pointwise.py. */
#include "any_size.h"

/* A few pixels at a time, which reads the image in order and keeps the sums' chains short. */
static int64_t average(const call *job) {
    enum { RUN = 8 };
    const int64_t pixels = job->size->in_pixels, channels = job->size->channels;
    const real share = 1.0 / pixels;
    EACH(i, job->images) {
        const real *image = (const real *)job->convolve.source + i * pixels * channels;
        real *mean = (real *)job->convolve.result + i * channels;
        memset(mean, 0, channels * REAL_BYTES);
        for (int64_t first = 0; first < pixels; first += RUN) EACH_VECTOR_AT(at, channels) {
            vec sum = ZERO;
            ROLLED for (int64_t p = first; p < MIN(first + RUN, pixels); p++)
                sum += load_first(image + p * channels + at, channels - at) * share;
            store_first(mean + at, channels - at, load_first(mean + at, channels - at) + sum);
        }
    }
    return job->images * pixels * channels;
}

KERNEL(forward) { return average(job); }

KERNEL(respond) { return average(job); }

KERNEL(input_gradient) {
    const int64_t pixels = job->size->in_pixels, channels = job->size->channels;
    const real share = 1.0 / pixels;
    EACH_ROW(row) EACH(p, pixels) EACH_VECTOR_AT(at, channels) {
        const vec value = load_first((const real *)job->convolve.source + row * channels + at, channels - at);
        store_first((real *)job->convolve.result + (row * pixels + p) * channels + at, channels - at, value * share);
    }
    return job->images * job->option * pixels * channels;
}
