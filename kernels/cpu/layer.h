/* One layer's geometry. The build defines HEIGHT, WIDTH, CHANNELS, FILTERS, SIZE, STRIDE, PAD,
 * POOL, OUT_HEIGHT, OUT_WIDTH and RELU, and the tile sizes of backends/cpu/tiling.py.
 *
 * Activations are (images, height, width, channels), unpadded. */
#pragma once
#include "vector.h"

#define INPUTS ((int64_t)HEIGHT * WIDTH * CHANNELS)
#define WINDOWS ((int64_t)OUT_HEIGHT * OUT_WIDTH)
#define OUTPUTS (WINDOWS * FILTERS)
#define CHANNEL_VECTORS CEIL_DIV(CHANNELS, LANES)
#define FILTER_VECTORS CEIL_DIV(FILTERS, LANES)
#define TAPS (SIZE * SIZE)
#define DEPTH ((int64_t)TAPS * CHANNELS)

/* The input pixels, along one axis, that `windows` neighbouring pooling windows read. */
#define REACH(windows) (((windows) * POOL - 1) * STRIDE + SIZE)

INLINE int inside(int64_t y, int64_t x) { return y >= 0 && y < HEIGHT && x >= 0 && x < WIDTH; }

/* Vector `v` of one output pixel's choices. */
INLINE ivec load_choices(const choice_t *pixel, int64_t v) {
    choice_vec narrow = {0};
    if (FILTERS % LANES == 0 || v < FILTERS / LANES)
        memcpy(&narrow, pixel + v * LANES, sizeof narrow);
    else
        memcpy(&narrow, pixel + v * LANES, FILTERS % LANES * sizeof(choice_t));
    return __builtin_convertvector(narrow, ivec);
}

/* A bit for each of `count` choices, at most 16, that is `place`. */
INLINE uint64_t bits_of(const choice_t *choice, int count, choice_t place) {
#ifdef __SSE2__
    typedef choice_t eight __attribute__((vector_size(16), aligned(2)));
    const eight *halves = (const eight *)choice;
    if (count == 16)
        return __builtin_ia32_pmovmskb128(__builtin_ia32_packsswb128(halves[0] == place, halves[1] == place));
#endif
    uint64_t bits = 0;
    for (int f = 0; f < count; f++) bits |= (uint64_t)(choice[f] == place) << f;
    return bits;
}

typedef struct {
    vec value;
    ivec choice;
} maximum;

/* Strictly greater, so that the first of equal values stays. */
INLINE void challenge(maximum *best, vec value, int place) {
    ivec wins = value > best->value;
    best->value = blend(wins, value, best->value);
    best->choice = blend_int(wins, place + (ivec){0}, best->choice);
}

/* A forward kernel's operands after its weights and input. The choices and addend may be null. */
typedef struct {
    choice_t *choice;
    real *output;
    const real *addend;
} results;

INLINE results results_of(const call *job) {
    return (results){job->convolve.pattern, job->convolve.result, job->convolve.extra};
}

/* The addition and ReLU for vector `v` of the pixel that starts `at`. A NaN stays alive. */
INLINE void activate(results to, int64_t at, int64_t v, vec value, ivec choice) {
    if (to.addend) value += load_part(to.addend + at, v, FILTERS);
    ivec dead = RELU ? value <= ZERO : (ivec){0};
    store_part(to.output + at, v, FILTERS, blend(dead, ZERO, value));
    if (!to.choice) return;
    choice_vec narrow = __builtin_convertvector(choice | dead, choice_vec);
    if (FILTERS % LANES == 0 || v < FILTERS / LANES)
        memcpy(to.choice + at + v * LANES, &narrow, sizeof narrow);
    else
        memcpy(to.choice + at + v * LANES, &narrow, FILTERS % LANES * sizeof(choice_t));
}

/* `height` x `width` pixels of the zero-padded image, from its row `top`. */
INLINE void pad_image(real *padded, int64_t top, int64_t height, int64_t width, const real *image) {
    memset(padded, 0, height * width * CHANNELS * REAL_BYTES);
    if (width <= PAD) return;
    for (int64_t y = MAX(top, PAD); y < MIN(top + height, PAD + HEIGHT); y++)
        memcpy(padded + ((y - top) * width + PAD) * CHANNELS, image + (y - PAD) * WIDTH * CHANNELS,
               MIN(WIDTH, width - PAD) * CHANNELS * REAL_BYTES);
}

#ifdef JACOBIAN_ROWS
/* How many classes the Jacobian's tile that starts at `first` has: a constant, if all are full. */
INLINE int64_t classes_from(int64_t first) {
    return CLASSES % JACOBIAN_ROWS ? MIN(JACOBIAN_ROWS, CLASSES - first) : JACOBIAN_ROWS;
}
#endif
