// Shared by all kernels. A module is this text and some .cu files, after the definition of T, the
// float type, and of a node's constants. NVRTC has no standard headers, hence the plain types.

typedef long long index_t;
typedef short choice_t;  // the place of the maximum in its window, or DEAD

enum : int {
    DEAD = -1,
    PADDING = -1,
    THREADS = 256,  // in every block
    WARP = 32,
    WARPS = THREADS / WARP,
};

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)

// Most kernels lay one image's values along x, so that a warp's accesses are contiguous, and stride
// over images along y, so that the index arithmetic is done once.
__device__ inline unsigned thread_x() { return blockIdx.x * blockDim.x + threadIdx.x; }

#define FOR_EACH_ALONG_Y(i, count)                                             \
    for (index_t i = (index_t)blockIdx.y * blockDim.y + threadIdx.y; i < (count); \
         i += (index_t)gridDim.y * blockDim.y)

#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define INLINE __device__ __forceinline__

__device__ constexpr int ceil_div(int count, int size) { return (count + size - 1) / size; }
__device__ constexpr int round_up(int count, int size) { return ceil_div(count, size) * size; }
__device__ constexpr int smaller(int a, int b) { return a < b ? a : b; }
__device__ constexpr int larger(int a, int b) { return a > b ? a : b; }

// The most values of T that one instruction moves, in rows of this length.
__device__ constexpr int widest(int length) {
    return length % (16 / sizeof(T)) == 0 ? 16 / sizeof(T) : length % 2 == 0 ? 2 : 1;
}

template <typename E, int N>
struct alignas(N * sizeof(E)) Pack {
    E at[N];
    INLINE E& operator[](int k) { return at[k]; }
    INLINE const E& operator[](int k) const { return at[k]; }
};

template <int N, typename E>
INLINE Pack<E, N> load(const E* from) {
    return *reinterpret_cast<const Pack<E, N>*>(from);
}

template <int N, typename E>
INLINE void store(E* to, const Pack<E, N>& values) {
    *reinterpret_cast<Pack<E, N>*>(to) = values;
}

template <int BYTES> struct Words { typedef uint4 Type; };
template <> struct Words<8> { typedef uint2 Type; };

// From global memory that the kernel does not write. The compiler cannot split this one into values.
template <int N, typename E>
INLINE Pack<E, N> load_whole(const E* from) {
    if constexpr (N > 1 && (N * sizeof(E) == 16 || N * sizeof(E) == 8)) {
        const auto words = __ldg((const typename Words<N * sizeof(E)>::Type*)from);
        Pack<E, N> values;
        memcpy(&values, &words, sizeof values);
        return values;
    } else {
        return load<N>(from);
    }
}

// To global memory. Where branches meet before a plain store, the compiler may split it into values.
template <int N, typename E>
INLINE void store_whole(E* to, const Pack<E, N>& values) {
    if constexpr (sizeof values == 16 || sizeof values == 8) {
        typedef typename Words<sizeof values>::Type Whole;
        Whole words;
        memcpy(&words, &values, sizeof values);
        __stwb((Whole*)to, words);
    } else {
        store(to, values);
    }
}

// The warp's sum, in its lane 0. All 32 lanes must call it.
template <typename V>
__device__ inline V warp_sum(V value) {
    UNROLL for (int distance = WARP / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(0xffffffffu, value, distance);
    return value;
}

// The same, in all its lanes.
template <typename V>
__device__ inline V warp_total(V value) {
    UNROLL for (int bit = WARP / 2; bit > 0; bit /= 2) value += __shfl_xor_sync(0xffffffffu, value, bit);
    return value;
}

// Each value's sum over a group of so many lanes, in the lanes whose number over SHARERS / COUNT is its
// own. COUNT is a power of two. Each exchange halves what a lane holds.
template <int SHARERS, int COUNT, typename V>
INLINE V sum_each(V (&values)[COUNT]) {
    UNROLL for (int bit = SHARERS / 2; bit > 0; bit /= 2) {
        const int half = COUNT * bit / SHARERS;
        const bool upper = threadIdx.x & bit;
        if (half == 0) values[0] += __shfl_xor_sync(0xffffffffu, values[0], bit);
        UNROLL for (int k = 0; k < COUNT / 2; k++) {
            if (k >= half) break;
            const V low = values[k], high = values[k + half];
            values[k] = (upper ? high : low) + __shfl_xor_sync(0xffffffffu, upper ? low : high, bit);
        }
    }
    return values[0];
}

// The block's sum, in all its threads.
__device__ inline double block_sum(double value) {
    __shared__ double partial[WARPS];
    value = warp_sum(value);
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
    UNROLL for (int warp = 0; warp < WARPS; warp++) total += partial[warp];
    __syncthreads();  // before the next call overwrites `partial`
    return total;
}

// A tally is a sum that stays on the device, as THREADS parts in double. A kernel that adds to one
// has at most THREADS blocks, each with a part of its own, so no atomics are needed.
__device__ inline void add_to_tally(double* tally, double value) {
    value = block_sum(value);
    if (threadIdx.x == 0) tally[blockIdx.x] += value;
}

__device__ inline double read_tally(const double* tally) { return block_sum(tally[threadIdx.x]); }

#define FOR_EACH_ELEMENT(i, length) \
    for (index_t i = thread_x(); i < (length); i += (index_t)gridDim.x * THREADS)

// An array's peak is kept as one flag for each exponent of a float32, all zero at first. A thread sets
// that of its largest value. All who set a flag write the same, so no atomics are needed, and the order
// does not matter. Infinity and NaN set none. Only float32 has peaks, as they serve the tensor cores.
typedef unsigned char flag_t;
constexpr int PEAK_FLAGS = 256;

struct Largest {
    float size = 0;

    INLINE void see(T value) {
        if constexpr (sizeof(T) == 4) size = fabsf(value) <= 3.4028234e38f ? fmaxf(size, fabsf(value)) : size;
    }

    template <int N>
    INLINE void see(const Pack<T, N>& values) {
        UNROLL for (int v = 0; v < N; v++) see(values[v]);
    }

    // The peak may be null. A flag is read first, as reads stay in the cache where writes would queue.
    INLINE void note(flag_t* peak) const {
        const int exponent = __float_as_int(size) >> 23;
        if (sizeof(T) == 4 && peak && !peak[exponent]) peak[exponent] = 1;
    }
};
