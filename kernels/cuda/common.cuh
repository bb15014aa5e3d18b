// Shared by all kernels. The backend puts this text before each .cu file, so that CuPy's cache of
// compiled code sees it. It defines T, the float type, before this. NVRTC has no standard headers,
// hence the plain types.
//
// Activations are (images, height, width, channels). Responses, the convolution before pooling, are
// (images, windows, places in a window, filters). Whatever belongs to one image is indexed in 32
// bits, and images in 64.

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

// Where a pooled unit's first response lies in its image; the others follow `filters` apart.
__device__ inline int first_response(int unit, int filters, int places) {
    return unit / filters * places * filters + unit % filters;
}

// Writes a pooled value at its chosen place, and zero at the window's others.
__device__ inline void unpool(T* responses, T value, int choice, int filters, int places) {
    for (int place = 0; place < places; place++)
        responses[place * filters] = place == choice ? value : T(0);
}

// The warp's sum, in its lane 0. All 32 lanes must call it.
template <typename V>
__device__ inline V warp_sum(V value) {
#pragma unroll
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(0xffffffffu, value, distance);
    return value;
}

// The same, in all its lanes.
template <typename V>
__device__ inline V warp_total(V value) {
#pragma unroll
    for (int bit = WARP / 2; bit > 0; bit /= 2) value += __shfl_xor_sync(0xffffffffu, value, bit);
    return value;
}

// The block's sum, in all its threads.
__device__ inline double block_sum(double value) {
    __shared__ double partial[WARPS];
    value = warp_sum(value);
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
#pragma unroll
    for (int warp = 0; warp < WARPS; warp++) total += partial[warp];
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
