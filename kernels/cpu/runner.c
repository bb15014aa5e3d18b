/* Runs a recorded list of kernel calls over a chunk of images, on threads.
 *
 * All the calls run on one tile of a few images before the next tile starts, so what passes between
 * them stays in cache. Threads take slices of several tiles. Each slice has its own weight
 * gradient, and these join the total in the slices' order, so the result does not depend on the
 * number of threads. Spare partial sums let a fast thread get ahead of a slow one. Threads live
 * for one run, which keeps fork() safe.
 *
 * gpunewton/backends/cpu/program.py fills these structures, as arrays of 64-bit integers. */
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <time.h>

#include "vector.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size)
#define ASAN_UNPOISON_MEMORY_REGION(start, size)
#endif

/* A subnormal operand costs x86 a hundred cycles, and a regulariser leaves dead units' weights
 * there. So kernels take subnormals as zero. */
#ifdef __SSE2__
#include <xmmintrin.h>
#else
#define _mm_getcsr() 0
#define _mm_setcsr(mode) (void)(mode)
#endif
enum { SUBNORMALS_ARE_ZERO = 0x8040 }; /* MXCSR's bits for results and for operands */

enum { PRIVATE = -1, SUMMED = -2 }; /* the address is an offset in the thread's space, or its sum */

typedef struct {
    int64_t address;
    int64_t stride; /* bytes an image, or one of the above */
} operand;

typedef struct {
    int64_t (*kernel)(const call *);
    int64_t option;
    int64_t scratch;
    operand operands[MAX_OPERANDS];
} step;

typedef struct {
    int64_t nanoseconds, operations;
} tally;

typedef struct {
    const step *steps;
    int64_t step_count, images, tile, slice, threads;
    char *spaces; /* one a thread */
    int64_t space_bytes;
    const int64_t (*blocks)[2]; /* offset and size of all that a space holds */
    int64_t block_count;
    real *total, *partials;
    int64_t total_length, partial_count;
    tally *tallies; /* (threads, steps), or null when nobody profiles */
} program;

typedef struct {
    const program *plan;
    pthread_mutex_t lock;
    pthread_cond_t partial_freed;
    int64_t next_thread, next_slice, slices_added;
    char *finished; /* whether each partial sum waits to be added */
} team;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static void run_tile(const program *plan, char *space, real *partial, tally *tallies, int64_t first,
                     int64_t count) {
    for (int64_t s = 0; s < plan->step_count; s++) {
        const step *next = plan->steps + s;
        call job = {.images = count, .option = next->option, .scratch = space + next->scratch};
        for (int k = 0; k < MAX_OPERANDS; k++) {
            operand where = next->operands[k];
            if (where.stride >= 0)
                job.operand[k] = (char *)(where.address + first * where.stride);
            else
                job.operand[k] = (where.stride == SUMMED ? (char *)partial : space) + where.address;
        }
        int64_t start = tallies ? now() : 0;
        int64_t operations = next->kernel(&job);
        if (tallies) tallies[s].nanoseconds += now() - start, tallies[s].operations += operations;
    }
}

static real *partial_of(const program *plan, int64_t slice) {
    return plan->partials + slice % plan->partial_count * plan->total_length;
}

/* Returns once the slice's partial sum is free. */
static int64_t take_slice(team *shared) {
    pthread_mutex_lock(&shared->lock);
    while (shared->next_slice - shared->slices_added >= shared->plan->partial_count &&
           shared->next_slice * shared->plan->slice < shared->plan->images)
        pthread_cond_wait(&shared->partial_freed, &shared->lock);
    int64_t slice = shared->next_slice++;
    pthread_mutex_unlock(&shared->lock);
    return slice;
}

/* Adds to the total every finished slice whose turn has come. */
static void finish_slice(team *shared, int64_t slice) {
    const program *plan = shared->plan;
    pthread_mutex_lock(&shared->lock);
    shared->finished[slice % plan->partial_count] = 1;
    while (shared->finished[shared->slices_added % plan->partial_count]) {
        real *restrict total = plan->total;
        const real *restrict partial = partial_of(plan, shared->slices_added);
        for (int64_t k = 0, length = plan->total_length; k < length; k++) total[k] += partial[k];
        shared->finished[shared->slices_added++ % plan->partial_count] = 0;
    }
    pthread_cond_broadcast(&shared->partial_freed);
    pthread_mutex_unlock(&shared->lock);
}

static void *work(void *argument) {
    team *shared = argument;
    const program *plan = shared->plan;
    pthread_mutex_lock(&shared->lock);
    int64_t thread = shared->next_thread++;
    pthread_mutex_unlock(&shared->lock);
    char *space = plan->spaces + thread * plan->space_bytes;
    tally *tallies = plan->tallies ? plan->tallies + thread * plan->step_count : 0;
    unsigned callers_mode = _mm_getcsr();
    _mm_setcsr(callers_mode | SUBNORMALS_ARE_ZERO);

    ASAN_POISON_MEMORY_REGION(space, plan->space_bytes);
    for (int64_t b = 0; b < plan->block_count; b++) {
        ASAN_UNPOISON_MEMORY_REGION(space + plan->blocks[b][0], plan->blocks[b][1]);
    }
    for (;;) {
        int64_t slice = take_slice(shared);
        int64_t first = slice * plan->slice, end = MIN(first + plan->slice, plan->images);
        if (first >= end) break;
        real *partial = partial_of(plan, slice);
        memset(partial, 0, plan->total_length * REAL_BYTES);
        for (; first < end; first += plan->tile)
            run_tile(plan, space, partial, tallies, first, MIN(plan->tile, end - first));
        finish_slice(shared, slice);
    }
    ASAN_UNPOISON_MEMORY_REGION(space, plan->space_bytes);
    _mm_setcsr(callers_mode);
    return 0;
}

void run(const program *plan) {
    char finished[plan->partial_count];
    memset(finished, 0, sizeof finished);
    team shared = {plan, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .finished = finished};
    pthread_t helpers[plan->threads];
    int64_t started = 0;
    /* Where the system refuses a thread, the others take its share. */
    while (started < plan->threads - 1 && !pthread_create(helpers + started, 0, work, &shared))
        started++;
    work(&shared);
    while (started) pthread_join(helpers[--started], 0);
}
