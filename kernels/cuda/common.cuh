// Shared by all kernels. The backend puts this text before each .cu file, so that CuPy's cache of
// compiled code sees it. NVRTC has no standard headers, hence the plain types.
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

#define KERNEL template <typename T> __global__ void __launch_bounds__(THREADS)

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
template <typename T>
__device__ inline void unpool(T* responses, T value, int choice, int filters, int places) {
    for (int place = 0; place < places; place++)
        responses[place * filters] = place == choice ? value : T(0);
}

// The warp's sum, in its lane 0. All 32 lanes must call it.
template <typename T>
__device__ inline T warp_sum(T value) {
#pragma unroll
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value += __shfl_down_sync(0xffffffffu, value, distance);
    return value;
}
