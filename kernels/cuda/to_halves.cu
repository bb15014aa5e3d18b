// Copies operands of the tensor cores to float16; see halves.cuh.
// Between two wide layers, tensor_forward.cu writes the copy instead.
// Launcher: backends/cuda/tensor_cores.py and tensor_weights.py. Reference: backends/im2col.py.
// Test: tests/backends/cuda/test_tensor_cores.py.

typedef Pack<float, CHUNK_VALUES / 2> Floats[2];

// For an array whose own kernel did not note its peak.
KERNEL find_peak(const float* __restrict__ values, flag_t* __restrict__ peak, index_t length) {
    const index_t packs = (index_t)values % 16 ? 0 : length / 4;
    Largest largest;
    _Pragma("unroll 4") FOR_EACH_ELEMENT(i, packs) largest.see(load_whole<4>(values + 4 * i));
    _Pragma("unroll 4") FOR_EACH_ELEMENT(i, length - 4 * packs) largest.see(values[4 * packs + i]);
    largest.note(peak);
}

// Those of a chunk's values that are present. The others stay as they are.
INLINE void load_chunk(Floats& own, const float* values, int present, bool is_aligned) {
    if (present && is_aligned) {
        UNROLL for (int k = 0; k < 2; k++) own[k] = load_whole<4>(values + 4 * k);
    } else {
        UNROLL for (int v = 0; v < CHUNK_VALUES; v++)
            if (v < present) own[v / 4][v % 4] = values[v];
    }
}

INLINE void store_chunk(half_t* halves, const Floats& own, Scale scale) {
    Halves narrow;
    UNROLL for (int v = 0; v < CHUNK_VALUES; v++) narrow[v] = to_half(own[v / 4][v % 4] * scale.factor);
    store_whole(halves, narrow);
}

// `values` is (images, height, width, channels). `halves` is (images, frame_height, frame_width, whole
// chunks), with the image at `top` and `left` and zeros around it, so that no patch needs a test.
//
// With `choice` the values are pooled ones, and each goes to its place in a window of `pool`.
KERNEL to_halves(const float* __restrict__ values, const choice_t* __restrict__ choice, const flag_t* __restrict__ peak,
                 half_t* __restrict__ halves, float* __restrict__ unit, index_t images, int height, int width,
                 int channels, int pool, int top, int left, int frame_height, int frame_width) {
    const Scale scale(top_exponent(peak));
    const unsigned pixel_chunks = ceil_div(channels, CHUNK_VALUES), chunks = frame_height * frame_width * pixel_chunks;
    const unsigned chunk = thread_x();
    if (chunk == 0 && blockIdx.y == 0 && threadIdx.y == 0) finish_operand(halves + images * chunks * CHUNK_VALUES, unit, scale);
    if (chunk >= chunks) return;

    const unsigned y = chunk / pixel_chunks / frame_width - top, x = chunk / pixel_chunks % frame_width - left;
    const int first = chunk % pixel_chunks * CHUNK_VALUES, place = y % pool * pool + x % pool;
    const int present = y < height * pool && x < width * pool ? channels - first : 0;
    const int source = present ? (y / pool * width + x / pool) * channels + first : 0;
    const bool is_aligned = (index_t)values % 16 == 0 && channels % CHUNK_VALUES == 0;
    _Pragma("unroll 2") FOR_EACH_ALONG_Y(image, images) {
        const index_t at = image * (height * width * channels) + source;
        Floats own = {};
        load_chunk(own, values + at, present, is_aligned);
        if (choice && present) {
            const auto chosen = load_whole<CHUNK_VALUES>(choice + at);
            UNROLL for (int v = 0; v < CHUNK_VALUES; v++)
                if (chosen[v] != place) own[v / 4][v % 4] = 0;
        }
        store_chunk(halves + (image * chunks + chunk) * CHUNK_VALUES, own, scale);
    }
}

// The two kernels below take all of a network's wide layers (grid y) at once, a filter to each warp.
// Their table has a row of these for each layer.
struct Layer {
    index_t offset, first_chunk;  // among the folded weights, and among the halves
    int filters, taps, channels;

    INLINE explicit Layer(const index_t* table) {
        table += 5 * blockIdx.y;
        offset = table[0], first_chunk = table[1], filters = table[2], taps = table[3], channels = table[4];
    }
};

INLINE int own_filter() { return blockIdx.x * WARPS + threadIdx.x / WARP; }

KERNEL find_weights_peaks(const float* __restrict__ folded, const index_t* __restrict__ table, flag_t* __restrict__ peaks) {
    const Layer layer(table);
    if (own_filter() >= layer.filters) return;
    const int depth = layer.taps * layer.channels;
    const float* weights = folded + layer.offset + (index_t)own_filter() * depth;
    Largest weight, norm, bias;
    float sum = 0;
    _Pragma("unroll 8") for (int k = threadIdx.x % WARP; k < depth; k += WARP) {
        weight.see(weights[k]);
        sum += fabsf(weights[k]);
    }
    norm.see(warp_total(sum));
    bias.see(folded[layer.offset + (index_t)layer.filters * depth + own_filter()]);
    peaks += blockIdx.y * LAYER_FLAGS;
    weight.note(peaks + OF_WEIGHTS);
    norm.note(peaks + OF_NORMS);
    bias.note(peaks + OF_BIASES);
}

// A layer's halves are (filters, taps, whole chunks).
KERNEL weights_to_halves(const float* __restrict__ folded, const index_t* __restrict__ table, const flag_t* __restrict__ peaks,
                         half_t* __restrict__ halves, float* __restrict__ units) {
    const Layer layer(table);
    if (own_filter() >= layer.filters) return;
    const Scale scale(top_exponent(peaks + blockIdx.y * LAYER_FLAGS + OF_WEIGHTS));
    if (thread_x() == 0) units[blockIdx.y] = scale.unit;
    const unsigned pixel_chunks = ceil_div(layer.channels, CHUNK_VALUES), chunks = layer.taps * pixel_chunks;
    const float* weights = folded + layer.offset + (index_t)own_filter() * layer.taps * layer.channels;
    const bool is_aligned = (index_t)weights % 16 == 0 && layer.channels % CHUNK_VALUES == 0;
    halves += (layer.first_chunk + (index_t)own_filter() * chunks) * CHUNK_VALUES;
    _Pragma("unroll 2") for (unsigned chunk = threadIdx.x % WARP; chunk < chunks; chunk += WARP) {
        const int first = chunk % pixel_chunks * CHUNK_VALUES;
        Floats own = {};
        load_chunk(own, weights + chunk / pixel_chunks * layer.channels + first, layer.channels - first, is_aligned);
        store_chunk(halves + chunk * CHUNK_VALUES, own, scale);
    }
}
