/* Images to the network's input, as in gpunewton/data. The option is the number of values an image.
 * Launcher: backends/cpu/ends.py. Reference: backends/ends.py. Test: tests/backends/test_agreement.py. */
#include <math.h>

#include "vector.h"

/* (pixels - low) / range - mean, with low and range each image's own. */
KERNEL(stretch_bytes) {
    const uint8_t *restrict pixels = job->stretch_bytes.pixels;
    const real *restrict mean = job->stretch_bytes.mean;
    real *restrict result = job->stretch_bytes.result;

    int64_t length = job->option;
    for (int64_t i = 0; i < job->images; i++, pixels += length, result += length) {
        uint8_t low = 255, high = 0;
        for (int64_t k = 0; k < length; k++) low = MIN(low, pixels[k]), high = MAX(high, pixels[k]);
        real range = MAX(high - low, 1);
        for (int64_t k = 0; k < length; k++) result[k] = (pixels[k] - low) / range - mean[k];
    }
    return 3 * job->images * length;
}

/* (pixels / scale - mean) * gain */
KERNEL(normalise_bytes) {
    const uint8_t *restrict pixels = job->normalise_bytes.pixels;
    const real scale = *(const real *)job->normalise_bytes.scale;
    const real *restrict mean = job->normalise_bytes.mean, *restrict gain = job->normalise_bytes.gain;
    real *restrict result = job->normalise_bytes.result;

    int64_t length = job->option;
    for (int64_t i = 0; i < job->images; i++, pixels += length, result += length)
        for (int64_t k = 0; k < length; k++) result[k] = (pixels[k] / scale - mean[k]) * gain[k];
    return 3 * job->images * length;
}

typedef struct {
    int64_t before, after;
    real share; /* of the one after */
} between;

INLINE between locate(real at, int64_t last) {
    at = MAX(last - fabs(last - fabs(at)), 0);
    return (between){at, MIN((int64_t)at + 1, last), at - (int64_t)at};
}

INLINE void jitter_image(real *restrict result, const real *restrict image, const real *jitter,
                       int64_t height, int64_t width, int64_t channels) {
    int whole = jitter[0] == floor(jitter[0]) && jitter[1] == floor(jitter[1]) && jitter[2] == 1 && fabs(jitter[3]) == 1;
    for (int64_t y = 0; y < height; y++) {
        between down = locate(jitter[0] + jitter[2] * y, height - 1);
        const real *upper = image + down.before * width * channels, *lower = image + down.after * width * channels;
        for (int64_t x = 0, at = jitter[1]; whole && x < width; x++, at += (int64_t)jitter[3], result += channels) {
            int64_t from = MAX(width - 1 - __builtin_llabs(width - 1 - __builtin_llabs(at)), 0);
            memcpy(result, upper + from * channels, channels * REAL_BYTES);
        }
        for (int64_t x = 0; !whole && x < width; x++, result += channels) {
            between across = locate(jitter[1] + jitter[3] * x, width - 1);
            for (int64_t c = 0, a = across.before * channels, b = across.after * channels; c < channels; c++, a++, b++) {
                real left = upper[a] + down.share * (lower[a] - upper[a]);
                result[c] = left + across.share * (upper[b] + down.share * (lower[b] - upper[b]) - left);
            }
        }
    }
}

/* The operands are the images, their shape, their jitter and the result. */
KERNEL(augment) {
    const int64_t *shape = job->augment.shape;
    for (int64_t i = 0; i < job->images; i++) {
        const real *image = (const real *)job->augment.images + i * job->option, *jitter = (const real *)job->augment.jitter + 4 * i;
        real *result = (real *)job->augment.result + i * job->option;
        if (shape[2] == 1) /* as a constant, the channels need no loop */
            jitter_image(result, image, jitter, shape[0], shape[1], 1);
        else if (shape[2] == 3)
            jitter_image(result, image, jitter, shape[0], shape[1], 3);
        else
            jitter_image(result, image, jitter, shape[0], shape[1], shape[2]);
    }
    return 0;
}
