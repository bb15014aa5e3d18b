/* The layouts of the kernels that convolve densely, for hadamard.c. A pattern is the choices, and a
 * response row is the pooled output; whoever reads one leaves out its dead units. */
#pragma once
#include "layer.h"

#define RESPONSES OUTPUTS
#define PARAMETERS ((int64_t)FILTERS * (DEPTH + 1))
#define PACKED_LENGTH ROUND_UP(PARAMETERS, LANES) /* of a sum, which is laid out as the folded weights are */

typedef struct {
    choice_t choice[OUTPUTS];
} pattern;

INLINE int64_t live_units(const pattern *units) { return OUTPUTS; }
