/* Moves between the plain layouts and those of dense.h.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "dense.h"

const int64_t response_length = RESPONSES;
const int64_t sum_bytes = (BIAS + FILTERS) * REAL_BYTES;

static void copy_live(real *to, const real *from, const pattern *units) {
    for (int64_t f = 0; f < FILTERS; f++) {
        real value = from[f];
        to[f] = units->choice[f] == DEAD ? 0 : value;
    }
}

/* responses -> output, zero at dead units */
KERNEL(select_live) {
    const pattern *units = job->select.pattern;
    const real *responses = job->select.source;
    real *output = job->select.result;

    for (int64_t i = 0; i < job->images; i++)
        copy_live(output + i * FILTERS, responses + i * RESPONSES, units + i);
    return 0;
}

/* output -> responses, zero at dead units; the option is the number of rows an image */
KERNEL(scatter) {
    const pattern *units = job->select.pattern;
    const real *output = job->select.source;
    real *responses = job->select.result;

    for (int64_t row = 0; row < job->images * job->option; row++) {
        store(responses + (row + 1) * RESPONSES - LANES, ZERO);
        copy_live(responses + row * RESPONSES, output + row * FILTERS, units + row / job->option);
    }
    return 0;
}
