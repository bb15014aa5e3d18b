// How an operand of the tensor cores is scaled on its way to float16. One power of two takes a bound on
// its values to between 2^14 and 2^15. So nothing overflows, and a value keeps all its 11 bits down to
// 2^-28 of the bound, however small a gradient gets. Infinity and NaN stay what they are.

constexpr half_t HALF_ONE = 0x3c00;
typedef Pack<half_t, CHUNK_VALUES> Halves;

// The peaks that are kept of a layer's parameters: of its weights, of the sums of each filter's
// magnitudes, and of its biases.
enum : int { OF_WEIGHTS = 0, OF_NORMS = PEAK_FLAGS, OF_BIASES = 2 * PEAK_FLAGS, LAYER_FLAGS = 3 * PEAK_FLAGS };

// The highest flag that is set, which is an exponent with its bias. All 32 lanes must call it.
INLINE int top_exponent(const flag_t* peak) {
    constexpr int OWN = PEAK_FLAGS / WARP;
    const int first = threadIdx.x % WARP * OWN;
    const auto flags = load_whole<OWN>(peak + first);
    int top = 0;
    UNROLL for (int k = 0; k < OWN; k++) top = flags[k] ? first + k : top;
    UNROLL for (int bit = WARP / 2; bit > 0; bit /= 2) top = larger(top, __shfl_xor_sync(0xffffffffu, top, bit));
    return top;
}

// The power of two that lies just above all the values. All 32 lanes must call it.
INLINE float ceiling_of(const flag_t* peak) { return __int_as_float((top_exponent(peak) + 1) << 23); }

struct Scale {
    float factor, unit;  // a 1 in float16 stands for `unit`

    // Outside these exponents one of the two would not be a normal number.
    INLINE explicit Scale(int top) {
        const int exponent = smaller(larger(top, 15), 254);
        factor = __int_as_float((268 - exponent) << 23);
        unit = __int_as_float((exponent - 14) << 23);
    }
};

// What follows an operand's images: a chunk of ones, for the gradient of the biases. One thread calls it.
INLINE void finish_operand(half_t* end, float* unit, Scale scale) {
    *unit = scale.unit;
    UNROLL for (int v = 0; v < CHUNK_VALUES; v++) end[v] = HALF_ONE;
}
