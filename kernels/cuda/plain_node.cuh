// What the families of gpunewton/backends/node_kernels.py share. The module defines PIXELS and
// CHANNELS of the output. An image's gradient is laid out as the folded weights are.
//
// Every kernel ends in `all_rows`, the rows of all images, and `rows`, those of one. It has one of
// four grids: a thread for each pack, with the rows along y; a team for each set of values; a block
// for each row and WARP channels, whose warps share out the pixels; or that of depthwise.cu.
// `peak` is that of the result, and may be null.

constexpr int OUTPUTS = PIXELS * CHANNELS, CV = widest(CHANNELS);
typedef Pack<T, CV> Values;

#define FORWARD_OPERANDS \
    const T *weights, const T *first, const T *second, T *result, T *saved, flag_t *peak, index_t all_rows, int rows
#define TANGENT_OPERANDS                                                                                     \
    const T *weights, const T *direction, const T *first, const T *second, const T *moved, const T *second_moved, \
        T *result, index_t all_rows, int rows
#define TRANSPOSE_OPERANDS                                                                                            \
    const T *weights, const T *first, const T *second, const T *cotangent, T *result, T *second_result, flag_t *peak, \
        index_t all_rows, int rows
#define SECOND_OPERANDS                                                                                            \
    const T *weights, const T *direction, const T *first, const T *second, const T *cotangent, const T *moved, T *result, \
        T *second_result, index_t all_rows, int rows
#define BLOCKS_OPERANDS const T *first, const T *second, const T *cotangent, T *result, index_t all_rows, int rows

// Declares the first of this thread's values, or ends a thread that has none.
#define OWN_VALUES(at, width, count)          \
    const unsigned at = thread_x() * (width); \
    if (thread_x() >= (count) / (width)) return

// Parameters lie anywhere in their vector, so they are read one at a time.
INLINE Values parameters_at(const T* first) {
    Values values;
    UNROLL for (int v = 0; v < CV; v++) values[v] = first[v];
    return values;
}

INLINE int own_channel() { return blockIdx.y * WARP + threadIdx.x % WARP; }
#define EACH_OWN_PIXEL(pixel) \
    for (int pixel = threadIdx.x / WARP; pixel < PIXELS && own_channel() < CHANNELS; pixel += WARPS)

// Stores the sum over the warps of each lane's value, in a fixed order. All threads must call it.
INLINE void store_channel_sum(T* all, index_t at, T value) {
    __shared__ T partial[WARPS][WARP];
    partial[threadIdx.x / WARP][threadIdx.x % WARP] = value;
    __syncthreads();
    if (threadIdx.x < WARP && own_channel() < CHANNELS) {
        UNROLL for (int warp = 1; warp < WARPS; warp++) value += partial[warp][threadIdx.x];
        all[at] = value;
    }
    __syncthreads();  // before the next call overwrites `partial`
}
