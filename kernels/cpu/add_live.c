/* result = base + extra, without the dead units of extra. The base or the choices may be null.
 * The option is the number of rows an image.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "layer.h"

KERNEL(add_live) {
    const real *restrict base = job->add_live.base, *restrict extra = job->add_live.added;
    const choice_t *restrict choice = job->add_live.choice;
    real *restrict result = job->add_live.result;

    for (int64_t row = 0; row < job->images * job->option; row++)
        for (int64_t w = 0, at = row * OUTPUTS; w < WINDOWS; w++, at += FILTERS) {
            int64_t chosen = row / job->option * OUTPUTS + w * FILTERS;
            for (int64_t v = 0; v < FILTER_VECTORS; v++) {
                vec value = load_part(extra + at, v, FILTERS);
                if (choice) value = blend(load_choices(choice + chosen, v) == DEAD, ZERO, value);
                store_part(result + at, v, FILTERS, base ? value + load_part(base + at, v, FILTERS) : value);
            }
        }
    return job->images * job->option * OUTPUTS;
}
