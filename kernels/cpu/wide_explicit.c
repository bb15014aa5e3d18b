/* The explicit Jacobian of a dense convolution, built after its weight gradient and hadamard.c.
 *
 * Its rows are laid out as theta is, since the weight gradient's own layout is several times larger.
 * So its transpose adds to a plain sum of its own. */
#define PARAMETER_COUNT ((int64_t)FILTERS * (DEPTH + 1))
#define EXPLICIT_LENGTH ROUND_UP(PARAMETER_COUNT, LANES)
#define EXPLICIT_PART 2048

typedef struct {
    sum_scratch staged;
    sum_block block;
} explicit_scratch;

SCRATCH(explicit_jacobian, explicit_scratch);
const int64_t explicit_weight_bytes = EXPLICIT_LENGTH * REAL_BYTES;

void pack_explicit_weights(const real *parameters, real *packed) {
    memset(packed + EXPLICIT_LENGTH - LANES, 0, sizeof(vec));
    memcpy(packed, parameters, PARAMETER_COUNT * REAL_BYTES);
}

KERNEL(explicit_jacobian) {
    explicit_scratch *work = job->scratch;
    int64_t operations = 0;
    for (int64_t row = 0; row < job->images * CLASSES; row++) {
        real *gradient = (real *)job->operand[0] + row * EXPLICIT_LENGTH;
        call one = {{0, (real *)job->operand[1] + row / CLASSES * INPUTS,
                     (choice_t *)job->operand[2] + row / CLASSES * OUTPUTS, (real *)job->operand[3] + row * OUTPUTS}, 1};
        memset(gradient + EXPLICIT_LENGTH - LANES, 0, sizeof(vec));
        for (int64_t b = 0; b < SUM_BLOCKS; b++) {
            memset(&work->block, 0, sizeof work->block);
            operations += add_to_block(&work->staged, &work->block, b, &one, 0, SUM_ROWS_AN_IMAGE);
            unpack_block(&work->block, b, gradient);
        }
    }
    return operations;
}

KERNEL(explicit_product) {
    const real *direction = job->operand[0], *jacobian = job->operand[1];
    for (int64_t i = 0; i < job->images; i++)
        dot_rows((real *)job->operand[2] + i * CLASSES, jacobian + i * CLASSES * EXPLICIT_LENGTH, EXPLICIT_LENGTH,
                 direction, EXPLICIT_LENGTH);
    return 2 * job->images * CLASSES * EXPLICIT_LENGTH;
}

PARTED_KERNEL(explicit_transpose) {
    const real *jacobian = job->operand[1], *weights = job->operand[2];
    int64_t done = 0;
    EACH_PART(part, CEIL_DIV(EXPLICIT_LENGTH, EXPLICIT_PART)) {
        int64_t start = part * EXPLICIT_PART, count = MIN(EXPLICIT_PART, EXPLICIT_LENGTH - start);
        for (int64_t i = 0; i < job->images; i++, done += count)
            combine_rows((real *)job->operand[0] + start, jacobian + i * CLASSES * EXPLICIT_LENGTH + start,
                         EXPLICIT_LENGTH, weights + i * CLASSES, count, 1);
    }
    return 2 * done * CLASSES;
}
