/* A dense layer of CHANNELS inputs and FILTERS units. Its weights keep the plain layout, its
 * pattern is its choices, and a response row is the units, then zeros to the end of the vector. */
#pragma once
#include "layer.h"

#define RESPONSES ROUND_UP(FILTERS, LANES)
#define BIAS ((int64_t)FILTERS * CHANNELS)
#define PART_UNITS 32 /* weight rows that serve every image before the next are read */
#define UNIT_PARTS CEIL_DIV(FILTERS, PART_UNITS)

typedef struct {
    choice_t choice[FILTERS];
} pattern;

INLINE int64_t live_units(const pattern *units) { return FILTERS; }
