/* 8-bit images to network input, as in gpunewton/preprocessing.py: (pixels - low) / range - mean,
 * with low and range each image's own. The option is the number of values an image. */
#include "vector.h"

KERNEL(min_max_bytes) {
    const uint8_t *restrict pixels = job->operand[0];
    const real *restrict mean = job->operand[1];
    real *restrict result = job->operand[2];

    int64_t length = job->option;
    for (int64_t i = 0; i < job->images; i++, pixels += length, result += length) {
        uint8_t low = 255, high = 0;
        for (int64_t k = 0; k < length; k++) low = MIN(low, pixels[k]), high = MAX(high, pixels[k]);
        real range = MAX(high - low, 1);
        for (int64_t k = 0; k < length; k++) result[k] = (pixels[k] - low) / range - mean[k];
    }
    return 3 * job->images * length;
}
