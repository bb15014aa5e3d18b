/* output, choice = pool(relu(W * input + b)) for 3x3 filters at stride 1, POOL 1 or 2, by
 * Winograd's F(2x2, 3x3) (Lavin and Gray 2016): 16 multiplications where the direct way has 36.
 *
 * A square is 2x2 results, so one pooling window. Squares are taken GROUP at a time, across images:
 * transformed, multiplied as 16 matrix products, transformed back and pooled.
 * Each result depends on its own 3x3 inputs alone, so zeros and ties stay exact. */
#include "forward.h"

#define SQUARES_Y CEIL_DIV(OUT_HEIGHT * POOL, 2)
#define SQUARES_X CEIL_DIV(OUT_WIDTH * POOL, 2)
#define SQUARES ((int64_t)SQUARES_Y * SQUARES_X)
#define GROUP (GROUP_TILES * TILE_ROWS)

typedef struct {
    vec weight[16][CHANNELS][TILE_VECTORS];
    vec bias[TILE_VECTORS];
} winograd_panel;

/* The spare vector keeps the 16 planes out of each other's cache sets. */
typedef struct {
    vec input[16][GROUP * CHANNEL_VECTORS + 1];
    vec product[16][GROUP * TILE_VECTORS + 1];
} winograd_scratch;

SCRATCH(forward, winograd_scratch);
const int64_t forward_weight_bytes = PANELS * sizeof(winograd_panel);

INLINE void transform_filter(vec out[4], vec a, vec b, vec c) {
    out[0] = a, out[1] = (a + c + b) * (real)0.5, out[2] = (a + c - b) * (real)0.5, out[3] = c;
}

void pack_forward_weights(const real *parameters, winograd_panel *panels) {
    for (int64_t v = 0; v < PANELS * TILE_VECTORS; v++) {
        winograd_panel *panel = panels + v / TILE_VECTORS;
        panel->bias[v % TILE_VECTORS] = load_within(parameters + FILTERS * DEPTH, v, FILTERS);
        ROLLED for (int64_t c = 0; c < CHANNELS; c++) {
            real taps[9][LANES] = {{0}};
            ROLLED for (int64_t f = v * LANES; f < MIN(FILTERS, (v + 1) * LANES); f++)
                for (int t = 0; t < 9; t++)
                    taps[t][f - v * LANES] = parameters[f * DEPTH + t * CHANNELS + c];
            vec half[3][4], full[4];
            for (int x = 0; x < 3; x++)
                transform_filter(half[x], load(taps[x]), load(taps[3 + x]), load(taps[6 + x]));
            for (int y = 0; y < 4; y++) {
                transform_filter(full, half[0][y], half[1][y], half[2][y]);
                for (int x = 0; x < 4; x++) panel->weight[4 * y + x][c][v % TILE_VECTORS] = full[x];
            }
        }
    }
}

INLINE void transform_pixels(vec out[4], vec a, vec b, vec c, vec d) {
    out[0] = a - c, out[1] = b + c, out[2] = c - b, out[3] = b - d;
}

INLINE void transform_square(winograd_scratch *work, int64_t slot, const real *image, int64_t top,
                             int64_t left, int at_edge) {
    ROLLED for (int64_t v = 0; v < CHANNEL_VECTORS; v++) {
        vec half[4][4], line[4];
        UNROLL for (int x = 0; x < 4; x++) {
            UNROLL for (int y = 0; y < 4; y++)
                line[y] = at_edge && !inside(top + y, left + x)
                              ? ZERO
                              : load_within(image + ((top + y) * WIDTH + left + x) * CHANNELS, v,
                                            CHANNELS);
            transform_pixels(half[x], line[0], line[1], line[2], line[3]);
        }
        UNROLL for (int y = 0; y < 4; y++) {
            transform_pixels(line, half[0][y], half[1][y], half[2][y], half[3][y]);
            UNROLL for (int x = 0; x < 4; x++)
                work->input[4 * y + x][slot * CHANNEL_VECTORS + v] = line[x];
        }
    }
}

static void transform_group(winograd_scratch *work, const real *input, int64_t first,
                            int64_t count) {
    for (int64_t slot = 0; slot < ROUND_UP(count, TILE_ROWS); slot++) {
        int64_t square = first + MIN(slot, count - 1); /* the last one fills its tile */
        const real *image = input + square / SQUARES * INPUTS;
        int64_t top = square % SQUARES / SQUARES_X * 2 - PAD, left = square % SQUARES_X * 2 - PAD;
        if (inside(top, left) && inside(top + 3, left + 3))
            transform_square(work, slot, image, top, left, 0);
        else
            transform_square(work, slot, image, top, left, 1);
    }
}

static void multiply_group(winograd_scratch *work, const winograd_panel *panel, int64_t count) {
    ROLLED for (int plane = 0; plane < 16; plane++)
        ROLLED for (int64_t slot = 0; slot < count; slot += TILE_ROWS) {
            tile sum;
            EACH_IN_TILE(r, v) sum[r][v] = ZERO;
            multiply_tile(sum, (const real *)&work->input[plane][slot * CHANNEL_VECTORS],
                          CHANNEL_VECTORS * LANES, panel->weight[plane][0], CHANNELS);
            EACH_IN_TILE(r, v) work->product[plane][(slot + r) * TILE_VECTORS + v] = sum[r][v];
        }
}

INLINE void transform_back(vec results[4], const winograd_scratch *work, int64_t at) {
    vec half[2][4];
    UNROLL for (int x = 0; x < 4; x++) {
        vec b = work->product[4 + x][at], c = work->product[8 + x][at];
        half[0][x] = work->product[x][at] + b + c;
        half[1][x] = b - c - work->product[12 + x][at];
    }
    UNROLL for (int y = 0; y < 2; y++) {
        results[2 * y] = half[y][0] + half[y][1] + half[y][2];
        results[2 * y + 1] = half[y][1] - half[y][2] - half[y][3];
    }
}

INLINE void finish_square(real *output, choice_t *choice, int64_t square, int64_t v,
                          const vec results[4], vec bias) {
#if POOL == 2
    maximum best = {results[0], {0}};
    UNROLL for (int j = 1; j < 4; j++) challenge(&best, results[j], j);
    activate(output + square * FILTERS, choice + square * FILTERS, v, best, bias);
#else
    UNROLL for (int j = 0; j < 4; j++) {
        int64_t y = square % SQUARES / SQUARES_X * 2 + j / 2, x = square % SQUARES_X * 2 + j % 2;
        int64_t at = square / SQUARES * OUTPUTS + (y * OUT_WIDTH + x) * FILTERS;
        if (y < OUT_HEIGHT && x < OUT_WIDTH)
            activate(output + at, choice + at, v, (maximum){results[j], {0}}, bias);
    }
#endif
}

KERNEL(forward) {
    const winograd_panel *panels = job->operand[0];
    const real *input = job->operand[1];
    real *output = job->operand[2];
    choice_t *choice = job->operand[3];
    winograd_scratch *work = job->scratch;

    int64_t squares = job->images * SQUARES;
    for (int64_t first = 0; first < squares; first += GROUP) {
        int64_t count = MIN(GROUP, squares - first);
        transform_group(work, input, first, count);
        for (int64_t p = 0; p < PANELS; p++) {
            multiply_group(work, panels + p, count);
            for (int64_t slot = 0; slot < count; slot++)
                ROLLED for (int v = 0; v < TILE_VECTORS; v++) {
                    vec results[4];
                    transform_back(results, work, slot * TILE_VECTORS + v);
                    finish_square(output, choice, first + slot, p * TILE_VECTORS + v, results,
                                  panels[p].bias[v]);
                }
        }
    }
    return 2 * squares * 16 * CHANNELS * FILTERS;
}
