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
