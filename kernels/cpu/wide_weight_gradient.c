/* See wide_sum.h. It is built after a file that says how one block is summed and unpacked. */
SCRATCH(weight_gradient, sum_scratch);
const int64_t sum_bytes = COPIES * SUM_BLOCKS * sizeof(sum_block), sum_parts = SUM_BLOCKS;

void unpack_sum(sum_block *blocks, real *parameters, int64_t first, int64_t end) {
    enum { LENGTH = sizeof(sum_block) / sizeof(vec) };
    for (int64_t b = first; b < end; b++) {
        for (int64_t copy = 1; copy < COPIES; copy++)
            for (int64_t k = 0; k < LENGTH; k++) ((vec *)(blocks + b))[k] += ((vec *)(blocks + copy * SUM_BLOCKS + b))[k];
        unpack_block(blocks + b, b, parameters);
    }
}

PARTED_KERNEL(weight_gradient) {
    int64_t operations = 0, rows = job->images * SUM_ROWS_AN_IMAGE;
    EACH_PART(part, COPIES * SUM_BLOCKS) {
        int64_t copy = part / SUM_BLOCKS;
        operations += add_to_block(job->scratch, (sum_block *)job->operand[0] + part, part % SUM_BLOCKS, job,
                                   copy * rows / COPIES, (copy + 1) * rows / COPIES);
    }
    return operations;
}
