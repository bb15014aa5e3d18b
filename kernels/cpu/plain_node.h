/* What the families with weights of gpunewton/backends/node_kernels.py share. The build defines PIXELS
 * and CHANNELS of the output, and PARAMETERS.
 *
 * Weights come as (depth + 1, channels), the biases last. An image's gradient is laid out as the
 * folded weights are. The option is the number of rows an image, and a tangent of an input may be null. */
#pragma once
#include "vector.h"

#define OUTPUTS ((int64_t)PIXELS * CHANNELS)
#define VECTORS CEIL_DIV(CHANNELS, LANES)

/* Vector `v` of a pixel's channels. */
INLINE vec load_channels(const real *pixel, int64_t v) { return load_part(pixel, v, CHANNELS); }
INLINE void store_channels(real *pixel, int64_t v, vec value) { store_part(pixel, v, CHANNELS, value); }

/* An image's values from `start` to `end`: whole pixels, so few that they stay in the first-level cache. */
#define BAND_VALUES (MAX(4096 / REAL_BYTES / CHANNELS, 1) * (int64_t)CHANNELS)
#define EACH_BAND(start, end) \
    for (int64_t start = 0, end; end = MIN(start + BAND_VALUES, OUTPUTS), start < OUTPUTS; start = end)
