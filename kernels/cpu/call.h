/* How the runner calls a kernel. gpunewton/backends/cpu/program.py builds these calls. */
#pragma once
#include <stdint.h>

enum { MAX_OPERANDS = 5 };

typedef struct {
    void *operand[MAX_OPERANDS]; /* per-image operands point at the first image of the tile */
    int64_t images;
    int64_t option; /* what it means is up to the kernel */
    void *scratch;  /* the thread's own; a kernel that uses it exports its size */
} call;

/* A kernel returns the floating-point operations that it did, for the profiler. */
#define KERNEL(name) int64_t name(const call *job)
#define SCRATCH(name, type) const int64_t name##_scratch_bytes = sizeof(type)
