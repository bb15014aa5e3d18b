/* Moves between the plain layouts and those of lanes.h.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "lanes.h"

const int64_t pattern_bytes = sizeof(pattern);
const int64_t response_length = RESPONSES;
const int64_t sum_bytes = sizeof(lane_weights), respond_weight_bytes = sizeof(lane_weights);

void pack_respond_weights(const real *parameters, lane_weights *packed) {
    memset(packed, 0, sizeof *packed);
    for (int64_t f = 0; f < FILTERS; f++)
        ROLLED for (int64_t k = 0; k < DEPTH; k++)
            ((real *)packed->weight[k])[f] = parameters[f * DEPTH + k];
    memcpy(packed->bias, parameters + FILTERS * DEPTH, FILTERS * REAL_BYTES);
}

void unpack_sum(const lane_weights *packed, real *parameters) {
    for (int64_t f = 0; f < FILTERS; f++)
        ROLLED for (int64_t k = 0; k < DEPTH; k++)
            parameters[f * DEPTH + k] = ((const real *)packed->weight[k])[f];
    memcpy(parameters + FILTERS * DEPTH, packed->bias, FILTERS * REAL_BYTES);
}

/* choice -> pattern */
KERNEL(route) {
    const choice_t *restrict choice = job->route.choice;
    int8_t *restrict lane = job->route.pattern;

    for (int64_t w = 0, count = job->images * WINDOWS; w < count; w++) {
        for (int64_t f = 0; f < FILTERS; f++) {
            uint16_t chosen = choice[w * FILTERS + f];
            int8_t candidate = chosen % POOL * COLUMN_STEP + chosen / POOL;
            lane[w * PADDED_FILTERS + f] = chosen == (uint16_t)DEAD ? DEAD : candidate;
        }
        for (int64_t f = FILTERS; f < PADDED_FILTERS; f++) lane[w * PADDED_FILTERS + f] = DEAD;
    }
    return 0;
}

INLINE void copy_live(real *restrict to, const real *restrict from, const int8_t *restrict lane) {
    ROLLED for (int64_t f = 0; f < FILTERS; f++) {
        real value = from[f];
        to[f] = lane[f] == DEAD ? 0 : value;
    }
}

/* responses -> pooled output, zero at dead units */
KERNEL(select_live) {
    const int8_t *lane = job->select.pattern;
    const real *responses = job->select.source;
    real *output = job->select.result;

    for (int64_t w = 0, count = job->images * WINDOWS; w < count; w++)
        copy_live(output + w * FILTERS, responses + w * PADDED_FILTERS, lane + w * PADDED_FILTERS);
    return 0;
}

/* pooled output -> responses, zero at dead units; the option is the number of rows an image */
KERNEL(scatter) {
    const pattern *units = job->select.pattern;
    const real *output = job->select.source;
    real *responses = job->select.result;

    for (int64_t i = 0; i < job->images; i++)
        for (int64_t row = 0; row < job->option; row++)
            for (int64_t w = 0; w < WINDOWS; w++, output += FILTERS, responses += PADDED_FILTERS) {
                copy_live(responses, output, units[i].lane[w]);
                for (int64_t f = FILTERS; f < PADDED_FILTERS; f++) responses[f] = 0;
            }
    return 0;
}
