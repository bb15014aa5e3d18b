/* What K-FAC's factors are estimated from. The option is the number of positions in each image.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "patches.h"

/* The patch at each position, then a 1. */
KERNEL(sample_patches) {
    const int32_t *positions = job->sample_patches.positions;
    real *patches = job->sample_patches.result;

    for (int64_t k = 0; k < job->images * job->option; k++, patches += DEPTH + 1) {
        int64_t window = k / job->option * WINDOWS + positions[k] / (POOL * POOL);
        copy_patch(patches, job->sample_patches.inputs, window, positions[k] % (POOL * POOL), 0, DEPTH);
        patches[DEPTH] = 1;
    }
    return 0;
}

/* The pooled cotangent where a filter chose the position, and zero elsewhere. */
KERNEL(sample_responses) {
    const real *restrict cotangent = job->sample_responses.cotangent;
    const choice_t *restrict choice = job->sample_responses.choice;
    const int32_t *positions = job->sample_responses.positions;
    real *restrict responses = job->sample_responses.result;

    for (int64_t k = 0; k < job->images * job->option; k++, responses += FILTERS) {
        int64_t at = k / job->option * OUTPUTS + positions[k] / (POOL * POOL) * FILTERS;
        choice_t place = positions[k] % (POOL * POOL);
        for (int64_t f = 0; f < FILTERS; f++) {
            real value = cotangent[at + f];
            responses[f] = choice[at + f] == place ? value : 0;
        }
    }
    return 0;
}
