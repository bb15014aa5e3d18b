/* Moves between the plain layouts and those of sparse.h.
 * Launcher: backends/cpu/operations.py. Reference: backends/numpy/operations.py.
 * Test: tests/backends/test_agreement.py. */
#include "sparse.h"

const int64_t pattern_bytes = sizeof(pattern);
const int64_t response_length = RESPONSES;
const int64_t sum_bytes = PACKED_LENGTH * REAL_BYTES;
const int64_t respond_weight_bytes = PACKED_LENGTH * REAL_BYTES;

void pack_respond_weights(const real *parameters, filter_slab *packed) {
    for (int64_t slab = 0; slab < SLABS; slab++)
        for (int64_t f = 0; f < FILTERS; f++, packed++) {
            ROLLED for (int k = 0; k < PATCH_VECTORS; k++)
                packed->weight[k] =
                    load_within(parameters + f * DEPTH + k / SLAB_VECTORS * CHANNELS,
                                slab * SLAB_VECTORS + k % SLAB_VECTORS, CHANNELS);
            packed->bias = (vec){slab == 0 ? parameters[FILTERS * DEPTH + f] : 0};
        }
}

void unpack_sum(const filter_slab *packed, real *parameters) {
    for (int64_t slab = 0; slab < SLABS; slab++)
        for (int64_t f = 0; f < FILTERS; f++, packed++) {
            ROLLED for (int k = 0; k < PATCH_VECTORS; k++)
                store_within(parameters + f * DEPTH + k / SLAB_VECTORS * CHANNELS,
                             slab * SLAB_VECTORS + k % SLAB_VECTORS, CHANNELS, packed->weight[k]);
            if (slab == 0) parameters[FILTERS * DEPTH + f] = packed->bias[0];
        }
}

#if GROUPED
static void mark_positions(pattern *units, const choice_t *choice) {
    ROLLED for (int64_t w = 0; w < WINDOWS; w++, choice += FILTERS)
        ROLLED for (int place = 0; place < POOL * POOL; place++) {
            uint64_t words[FILTER_WORDS] = {0};
            UNROLL for (int f = 0; f < FILTERS; f += 16)
                words[f / 64] |= bits_of(choice + f, MIN(16, FILTERS - f), place) << f % 64;
            memcpy(units->chosen[w][place], words, sizeof words);
        }
}
#else
#define mark_positions(units, choice)
#endif

/* choice -> pattern. Every unit is written and only a live one kept, so that nothing branches. */
KERNEL(route) {
    const choice_t *choice = job->route.choice;
    pattern *units = job->route.pattern;

    uint32_t within_window[POOL * POOL + 1] = {0};
    for (int j = 0; j < POOL * POOL; j++) within_window[j + 1] = staged_offset(j / POOL, j % POOL);

    for (int64_t i = 0; i < job->images; i++, units++, choice += OUTPUTS) {
        int64_t count = 0;
        for (int64_t block = 0; block < BLOCKS; block++) {
            int64_t top = block / BLOCKS_X * BLOCK_HEIGHT, left = block % BLOCKS_X * BLOCK_WIDTH;
            int64_t height = MIN(BLOCK_HEIGHT, OUT_HEIGHT - top);
            int64_t width = BLOCKS_X == 1 ? OUT_WIDTH : MIN(BLOCK_WIDTH, OUT_WIDTH - left);
            for (int64_t f = 0; f < FILTERS; f++) {
                units->start[block * FILTERS + f] = count;
                ROLLED for (int64_t y = 0; y < height; y++)
                    for (int64_t x = 0; x < width; x++) {
                        int64_t at = ((top + y) * OUT_WIDTH + left + x) * FILTERS + f;
                        int64_t chosen = choice[at];
                        units->patch[count] =
                            staged_offset(y * POOL, x * POOL) + within_window[chosen + 1];
                        units->output[count] = at;
                        count += chosen != DEAD;
                    }
            }
        }
        units->start[BLOCKS * FILTERS] = count;
        mark_positions(units, choice);
    }
    return 0;
}

/* responses -> pooled output, zero at dead units */
KERNEL(select_live) {
    const pattern *units = job->select.pattern;
    const real *responses = job->select.source;
    real *output = job->select.result;

    for (int64_t i = 0; i < job->images; i++, units++, responses += RESPONSES, output += OUTPUTS) {
        memset(output, 0, OUTPUTS * REAL_BYTES);
        for (int64_t u = 0, count = live_units(units); u < count; u++)
            output[units->output[u]] = responses[u];
    }
    return 0;
}

/* pooled output -> responses; the option is the number of rows an image */
KERNEL(scatter) {
    const pattern *units = job->select.pattern;
    const real *restrict output = job->select.source;
    real *restrict responses = job->select.result;

    for (int64_t i = 0; i < job->images; i++, units++)
        for (int64_t row = 0; row < job->option; row++, output += OUTPUTS, responses += RESPONSES) {
            int64_t count = live_units(units);
            for (int64_t u = 0; u < count; u++) responses[u] = output[units->output[u]];
            store(responses + count, ZERO);
        }
    return 0;
}
