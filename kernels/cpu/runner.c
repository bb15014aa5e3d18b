/* Runs a recorded list of kernel calls over a chunk of images, on threads, in one of two ways.
 * Neither result depends on the number of threads. They live for one run, which keeps fork() safe.
 *
 * Apart: all the calls run on one tile of a few images before the next tile starts, so what passes
 * between them stays in cache. Threads take slices of several tiles. Each slice has its own weight
 * gradient, and these join the total in the slices' order. Spare partial sums let a fast thread get
 * ahead of a slow one.
 *
 * Together: all threads share each call on a tile, and wait for each other after it. This suits
 * weights that no cache holds, and fewer images or groups of images than threads.
 *
 * gpunewton/backends/cpu/program.py fills these structures, as arrays of 64-bit integers.
 * Launcher: backends/cpu/program.py. Test: tests/backends/test_cpu.py. */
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

enum { ABSOLUTE, PRIVATE, SUMMED }; /* the last two are offsets in a space, and in a sum */

typedef struct {
    int64_t place, address;
    int64_t stride; /* bytes an image */
} operand;

typedef struct {
    int64_t (*kernel)(const call *);
    int64_t option, is_parted;
    int64_t streak; /* so many steps from this one all run on an image before the next; or 0 */
    sizes size;
    operand operands[MAX_OPERANDS];
} step;

typedef struct {
    int64_t nanoseconds, operations;
} tally;

typedef struct {
    const step *steps;
    int64_t step_count, images, tile, slice, threads, together;
    char *spaces; /* one a thread, or one for all that work together */
    int64_t space_bytes;
    const int64_t (*blocks)[2]; /* offset and size of all that a space holds */
    int64_t block_count;
    char *scratches;
    int64_t scratch_bytes;
    real *total, *partials;
    int64_t total_length, partial_count;
    tally *tallies;    /* (threads, steps), or null when nobody profiles */
    int64_t *counters; /* zeros: each tile's and step's next part, or whether each partial sum waits to be added */
    int64_t abandoned; /* set from outside, after Ctrl-C */
} program;

typedef struct {
    const program *plan;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    int64_t members, next_thread, next_slice, slices_added, arrivals;
} team;

typedef struct {
    char *space, *scratch;
    real *sum;
    tally *tallies;
} worker;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static int abandoned(const program *plan) { return __atomic_load_n(&plan->abandoned, __ATOMIC_RELAXED); }

/* On `job.images` images from `first`, which are those from `within` of the private buffers. */
static void run_step(const program *plan, worker own, int64_t s, call job, int64_t first, int64_t within) {
    const step *next = plan->steps + s;
    job.option = next->option, job.size = &next->size, job.scratch = own.scratch;
    for (int k = 0; k < MAX_OPERANDS; k++) {
        operand where = next->operands[k];
        if (where.place == ABSOLUTE)
            job.operand[k] = (char *)(where.address + first * where.stride);
        else
            job.operand[k] = (where.place == SUMMED ? (char *)own.sum : own.space) + where.address + within * where.stride;
    }
    int64_t start = own.tallies ? now() : 0, operations = abandoned(plan) ? 0 : next->kernel(&job);
    if (own.tallies) own.tallies[s].nanoseconds += now() - start, own.tallies[s].operations += operations;
}

static real *partial_of(const program *plan, int64_t slice) {
    return plan->partials + slice % plan->partial_count * plan->total_length;
}

/* Returns once the slice's partial sum is free. */
static int64_t take_slice(team *shared) {
    pthread_mutex_lock(&shared->lock);
    while (shared->next_slice - shared->slices_added >= shared->plan->partial_count &&
           shared->next_slice * shared->plan->slice < shared->plan->images)
        pthread_cond_wait(&shared->changed, &shared->lock);
    int64_t slice = shared->next_slice++;
    pthread_mutex_unlock(&shared->lock);
    return slice;
}

/* Adds to the total every finished slice whose turn has come. */
static void finish_slice(team *shared, int64_t slice) {
    const program *plan = shared->plan;
    pthread_mutex_lock(&shared->lock);
    plan->counters[slice % plan->partial_count] = 1;
    while (plan->counters[shared->slices_added % plan->partial_count]) {
        real *restrict total = plan->total;
        const real *restrict partial = partial_of(plan, shared->slices_added);
        for (int64_t k = 0, length = plan->total_length; k < length; k++) total[k] += partial[k];
        plan->counters[shared->slices_added++ % plan->partial_count] = 0;
    }
    pthread_cond_broadcast(&shared->changed);
    pthread_mutex_unlock(&shared->lock);
}

static void run_alone(const program *plan, worker own, int64_t s, int64_t images, int64_t first, int64_t within) {
    int64_t next_part = 0;
    run_step(plan, own, s, (call){.images = images, .threads = 1, .next_part = &next_part}, first, within);
}

static void run_tile(const program *plan, worker own, int64_t first, int64_t images) {
    for (int64_t s = 0, streak; s < plan->step_count; s += MAX(streak, 1)) {
        streak = plan->steps[s].streak;
        if (!streak) run_alone(plan, own, s, images, first, 0);
        for (int64_t k = 0; k < images * streak; k++)
            run_alone(plan, own, s + k % streak, 1, first + k / streak, k / streak);
    }
}

static void work_apart(team *shared, worker own) {
    const program *plan = shared->plan;
    for (;;) {
        int64_t slice = take_slice(shared);
        int64_t first = slice * plan->slice, end = MIN(first + plan->slice, plan->images);
        if (first >= end) break;
        own.sum = partial_of(plan, slice);
        memset(own.sum, 0, plan->total_length * REAL_BYTES);
        for (; first < end; first += plan->tile) run_tile(plan, own, first, MIN(plan->tile, end - first));
        finish_slice(shared, slice);
    }
}

/* The others are seldom far behind, and waking a thread takes longer than many a step. */
static void wait_for_all(team *shared, int64_t arrivals) {
    enum { SPIN_NANOSECONDS = 200000 };
    if (__atomic_add_fetch(&shared->arrivals, 1, __ATOMIC_ACQ_REL) == arrivals) {
        pthread_mutex_lock(&shared->lock);
        pthread_cond_broadcast(&shared->changed);
        pthread_mutex_unlock(&shared->lock);
    }
    for (int64_t start = now(); now() - start < SPIN_NANOSECONDS;)
        if (__atomic_load_n(&shared->arrivals, __ATOMIC_ACQUIRE) >= arrivals) return;
    pthread_mutex_lock(&shared->lock);
    while (__atomic_load_n(&shared->arrivals, __ATOMIC_ACQUIRE) < arrivals)
        pthread_cond_wait(&shared->changed, &shared->lock);
    pthread_mutex_unlock(&shared->lock);
}

static void work_together(team *shared, worker own) {
    const program *plan = shared->plan;
    int64_t done = 0;
    for (int64_t first = 0; first < plan->images; first += plan->tile)
        for (int64_t s = 0; s < plan->step_count; s++) {
            call whole = {.images = MIN(plan->tile, plan->images - first), .threads = shared->members};
            whole.next_part = plan->counters + done++;
            const call *job = &whole;
            if (plan->steps[s].is_parted)
                run_step(plan, own, s, whole, first, 0);
            else
                EACH_PART(image, whole.images) run_step(plan, own, s, (call){.images = 1}, first + image, image);
            wait_for_all(shared, done * shared->members);
        }
}

static void *work(void *argument) {
    team *shared = argument;
    const program *plan = shared->plan;
    pthread_mutex_lock(&shared->lock);
    int64_t thread = shared->next_thread++;
    pthread_mutex_unlock(&shared->lock);
    worker own = {plan->spaces + (plan->together ? 0 : thread * plan->space_bytes),
                  plan->scratches + thread * plan->scratch_bytes, plan->total,
                  plan->tallies ? plan->tallies + thread * plan->step_count : 0};
    unsigned callers_mode = _mm_getcsr();
    _mm_setcsr(callers_mode | SUBNORMALS_ARE_ZERO);
    (plan->together ? work_together : work_apart)(shared, own);
    _mm_setcsr(callers_mode);
    return 0;
}

void run(const program *plan) {
    int64_t spaces = plan->together ? 1 : plan->threads;
    ASAN_POISON_MEMORY_REGION(plan->spaces, spaces * plan->space_bytes);
    for (int64_t k = 0; k < spaces * plan->block_count; k++) {
        ASAN_UNPOISON_MEMORY_REGION(plan->spaces + k % spaces * plan->space_bytes + plan->blocks[k / spaces][0],
                                    plan->blocks[k / spaces][1]);
    }
    team shared = {plan, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .members = 1};
    pthread_t helpers[plan->threads];
    /* Where the system refuses a thread, the others take its share. None starts before all exist. */
    pthread_mutex_lock(&shared.lock);
    while (shared.members < plan->threads && !pthread_create(helpers + shared.members, 0, work, &shared))
        shared.members++;
    pthread_mutex_unlock(&shared.lock);
    work(&shared);
    for (int64_t k = 1; k < shared.members; k++) pthread_join(helpers[k], 0);
    ASAN_UNPOISON_MEMORY_REGION(plan->spaces, spaces * plan->space_bytes);
}
