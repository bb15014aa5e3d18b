// The maximum, or with MEAN the mean, of windows of SIZE x WINDOW_WIDTH pixels, which may overlap.
// One thread makes one pack of values. The transpose is a gather too, so it needs no atomics.
// Launcher: backends/cuda/common.py. Reference: nn/layers/pools.py. Test: tests/backends/test_fused_operation.py.

constexpr T SHARE = T(1.0 / SIZE / WINDOW_WIDTH);

// Calls visit(the pixel's values, its place) for those of a unit's window that lie in the image.
template <typename Visit>
INLINE void each_place(const T* image, unsigned unit, Visit visit) {
    const int top = unit / FILTERS / OUT_WIDTH * STRIDE - PAD, left = unit / FILTERS % OUT_WIDTH * STRIDE - PAD;
    _Pragma("unroll 9") for (int place = 0; place < SIZE * WINDOW_WIDTH; place++) {
        const int y = top + place / WINDOW_WIDTH, x = left + place % WINDOW_WIDTH;
        if (inside(y, x)) visit(load<FV>(image + (y * WIDTH + x) * CHANNELS + unit % FILTERS), place);
    }
}

// What passes between a window and one of its places.
INLINE T passed(T value, int chosen, int place) {
    return MEAN ? (chosen == DEAD ? T(0) : value * SHARE) : chosen == place ? value : T(0);
}

KERNEL mix_forward(const T* input, const T* addend, T* output, choice_t* choice, flag_t* peak, index_t images) {
    OWN_PACK(unit, FV, OUTPUTS);
    FOR_EACH_ALONG_Y(image, images) {
        Units best = {};
        Choices chosen = {};
        bool is_first = true;
        each_place(input + image * INPUTS, unit, [&](const Units& values, int place) {
            UNROLL for (int v = 0; v < FV; v++)
                if (MEAN)
                    best[v] += values[v] * SHARE;
                else if (is_first || values[v] > best[v] || values[v] != values[v])
                    best[v] = values[v], chosen[v] = place;
            is_first = false;
        });
        activate(best, chosen, image * OUTPUTS + unit, addend, output, choice, peak);
    }
}

KERNEL mix_tangent(const T* __restrict__ moved, const choice_t* __restrict__ choice,
                   T* __restrict__ output, index_t images) {
    OWN_PACK(unit, FV, OUTPUTS);
    FOR_EACH_ALONG_Y(image, images) {
        const Choices chosen = load<FV>(choice + image * OUTPUTS + unit);
        Units sum = {};
        each_place(moved + image * INPUTS, unit, [&](const Units& values, int place) {
            UNROLL for (int v = 0; v < FV; v++) sum[v] += passed(values[v], chosen[v], place);
        });
        store(output + image * OUTPUTS + unit, sum);
    }
}

KERNEL mix_transpose(const T* __restrict__ cotangent, const choice_t* __restrict__ choice,
                     T* __restrict__ gradient, flag_t* __restrict__ peak, index_t all_rows, int rows) {
    OWN_PACK(value, FV, INPUTS);
    const int y = value / CHANNELS / WIDTH + PAD, x = value / CHANNELS % WIDTH + PAD;
    Largest largest;
    FOR_EACH_ALONG_Y(row, all_rows) {
        const choice_t* own_choice = choice + row / rows * OUTPUTS;
        Units sum = {};
        for (int down = smaller(y / STRIDE, OUT_HEIGHT - 1); down >= 0 && y - down * STRIDE < SIZE; down--)
            for (int across = smaller(x / STRIDE, OUT_WIDTH - 1); across >= 0 && x - across * STRIDE < WINDOW_WIDTH; across--) {
                const int unit = (down * OUT_WIDTH + across) * FILTERS + value % CHANNELS;
                const int place = (y - down * STRIDE) * WINDOW_WIDTH + x - across * STRIDE;
                const Units values = load<FV>(cotangent + row * OUTPUTS + unit);
                const Choices chosen = load<FV>(own_choice + unit);
                UNROLL for (int v = 0; v < FV; v++) sum[v] += passed(values[v], chosen[v], place);
            }
        store(gradient + row * INPUTS + value, sum);
        largest.see(sum);
    }
    largest.note(peak);
}
