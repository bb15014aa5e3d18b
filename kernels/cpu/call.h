/* How the runner calls a kernel. gpunewton/backends/cpu/program.py builds these calls, and
 * signatures.py there declares each kernel's operands. */
#pragma once
#include <stdint.h>

/* Of the node, for a kernel that is not compiled for one shape. */
typedef struct {
    int64_t NAMED_SIZES;
} sizes;

typedef struct {
    union { /* a per-image operand points at the first image; any may be null */
        void *operand[MAX_OPERANDS];
        NAMED_OPERANDS
    };
    int64_t images;
    int64_t option; /* what it means is up to the kernel */
    const sizes *size;
    void *scratch;  /* the thread's own; a kernel that uses it exports its size */
    int64_t threads, *next_part; /* of those that share this call */
} call;

/* A kernel returns the floating-point operations that it did, for the profiler. */
#define KERNEL(name) int64_t name(const call *job)
#define SCRATCH(name, type)           \
    typedef type name##_scratch_type; \
    const int64_t name##_scratch_bytes = sizeof(type)

/* The option of `weight_gradient` and of `add_blocks` leaves the biases out. */
#define SUMS_BIASES(job) (!(job)->option)

/* Says that a node's forward kernel applies the activation behind it, if `size` has its function. */
#define APPLIES_ACTIVATION const int64_t applies_activation = 1

/* Threads share another kernel's work by images. They all call one of these with the same job, and
 * each takes parts of it. No part may write what another does, so their order cannot matter. */
#define PARTED_KERNEL(name)            \
    const int64_t name##_is_parted = 1; \
    KERNEL(name)
#define EACH_PART(part, count) \
    for (int64_t part; (part = __atomic_fetch_add(job->next_part, 1, __ATOMIC_RELAXED)) < (count);)
