// A kernel may write its result as the float16 operand of the wide layer that reads it, as to_halves.cu
// would. Each pixel goes to chunk `spots[pixel]` of its image's frame unless that is negative, and the `border`'s
// chunks get zeros. `copy` is null where no one wants it, and `result` is null where no one wants more.
//
// The result's peak is not known until all blocks have ended, so the copy is scaled by a bound.

#define COPY_OPERANDS half_t *copy, float *copy_unit, const int *spots, const int *border, int border_chunks, int copy_chunks
#define COPY_ARGUMENTS copy, copy_unit, spots, border, border_chunks, copy_chunks
#define RESULT_OPERANDS T *result, flag_t *peak, COPY_OPERANDS

constexpr bool MAY_COPY = sizeof(T) == 4 && CHANNELS % CHUNK_VALUES == 0;

// On weight * x + bias in any channel, given one on x. All 32 lanes must call it.
INLINE float rescaled_bound(const T* weights, float bound) {
    float most = 0;
    for (int channel = threadIdx.x % WARP; channel < CHANNELS; channel += WARP)
        most = fmaxf(most, fabsf(weights[channel]) * bound + fabsf(weights[CHANNELS + channel]));
    UNROLL for (int bit = WARP / 2; bit > 0; bit /= 2) most = fmaxf(most, __shfl_xor_sync(0xffffffffu, most, bit));
    return most;
}

// Where an activation is not monotonic, as in GELU's dip, it is no larger than its input, nor than 1.
INLINE float activated_bound(float bound) {
    T low, high, slope;
    formula(&low, &slope, -bound);
    formula(&high, &slope, bound);
    return fmaxf(fmaxf(fabsf(low), fabsf(high)), bound < 1 ? bound : 1.f);
}

// Only a leaky ReLU can be steeper than 2.
INLINE float slope_bound() {
    T value, slope;
    formula(&value, &slope, T(-1));
    return fmaxf(2, fabsf(slope));
}

struct Copy {
    half_t* halves;
    const int* spots;
    int image_chunks;
    Scale scale;

    // All threads of the grid must make one. `bound()` is on what it will write.
    template <typename Bound>
    INLINE Copy(COPY_OPERANDS, index_t images, Bound bound)
        : halves(MAY_COPY ? copy : nullptr), spots(spots), image_chunks(copy_chunks), scale(0) {
        if (!halves) return;
        scale = Scale(__float_as_int(bound()) >> 23);
        // The tensor cores count the chunks of all images in 32 bits too.
        const unsigned thread = (blockIdx.y * gridDim.x + blockIdx.x) * THREADS + threadIdx.y * blockDim.x + threadIdx.x;
        if (thread == 0) finish_operand(halves + images * image_chunks * CHUNK_VALUES, copy_unit, scale);
        ROLLED for (unsigned k = thread; k < images * border_chunks; k += gridDim.x * gridDim.y * THREADS)
            store_whole(halves + (index_t)(k / border_chunks * image_chunks + border[k % border_chunks]) * CHUNK_VALUES, Halves{});
    }

    // Where a pixel lies in its frame, or -1 if nothing is to be written.
    INLINE int spot_of(int pixel) const { return halves ? __ldg(spots + pixel) : -1; }

    INLINE void write(index_t image, int spot, int channel, const Values& values) const {
        if (spot < 0) return;
        Pack<half_t, CV> narrow;
        UNROLL for (int v = 0; v < CV; v++) narrow[v] = to_half(values[v] * scale.factor);
        store_whole(halves + (image * image_chunks + spot) * CHUNK_VALUES + channel, narrow);
    }
};
