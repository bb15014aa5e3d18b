// output = relu(pool(W * input + b) + addend) on tensor cores; see tensor_tiles.cuh. Rows are the
// positions of all images, and columns the filters. A patch's chunk k lies at its corner plus taps[k].
// The module defines PLACES, the 1 or 4 positions of a pooling window.
//
// With a `pattern` it is a tangent instead: the responses at those choices, plus the addend.
//
// With a `copy` it also writes its output as the next layer's operand, as to_halves.cu would: each window
// at chunk `spots[window]` of its image's frame unless that is negative, and zeros at the `border`'s chunks.
// The output's peak is not known until all blocks have ended. So the copy is scaled by a bound, from the
// peaks of the input, of the layer's parameters and of the addend.
// Launcher: backends/cuda/tensor_cores.py. Reference: backends/im2col.py.
// Test: tests/backends/cuda/test_tensor_cores.py.

typedef Pack<float, 4> Units;
typedef Pack<choice_t, 4> Choices;

// Rows and columns are staged in such an order that a thread gets whole windows, and four filters in a row.
INLINE int position_at(int row) { return PLACES == 1 ? row : row / PANEL * PANEL + row % 8 * PLACES + row % PANEL / 8; }
INLINE int filter_at(int column) { return column / 16 * 16 + column % 8 / 2 * 4 + column % 16 / 8 * 2 + column % 2; }

TENSOR_KERNEL tensor_forward(const half_t* __restrict__ input, const float* __restrict__ input_unit,
                             const half_t* __restrict__ weights, const float* __restrict__ weight_unit,
                             const int* __restrict__ corners, const int* __restrict__ taps, const float* __restrict__ bias,
                             const float* __restrict__ addend, const choice_t* __restrict__ pattern, float* __restrict__ output,
                             choice_t* __restrict__ choice, flag_t* __restrict__ peak, int rows, int positions,
                             int image_chunks, int depth_chunks, int filters, int relu, const flag_t* __restrict__ input_peak,
                             const flag_t* __restrict__ layer_peaks, const flag_t* __restrict__ addend_peak,
                             half_t* __restrict__ copy, float* __restrict__ copy_unit,
                             const int* __restrict__ spots, const int* __restrict__ border, int border_chunks, int copy_chunks) {
    Scale scale(0);
    if (copy) {
        float bound = ceiling_of(input_peak) * ceiling_of(layer_peaks + OF_NORMS) + ceiling_of(layer_peaks + OF_BIASES);
        if (addend) bound += ceiling_of(addend_peak);
        scale = Scale(__float_as_int(bound) >> 23);
        const unsigned images = rows / positions;
        if (thread_x() == 0) finish_operand(copy + (index_t)images * copy_chunks * CHUNK_VALUES, copy_unit, scale);
        ROLLED for (unsigned k = thread_x(); k < images * border_chunks; k += gridDim.x * OWN_THREADS)
            store_whole(copy + (index_t)(k / border_chunks * copy_chunks + border[k % border_chunks]) * CHUNK_VALUES, Halves{});
    }

    const int column_blocks = ceil_div(filters, COLUMNS);
    const int first_row = blockIdx.x / column_blocks * ROWS, first_filter = blockIdx.x % column_blocks * COLUMNS;
    int starts[PANELS];
    UNROLL for (int p = 0; p < LEFT_PANELS; p++)
        starts[p] = corner_of(first_row + position_at(p * PANEL + own_row()), rows, corners, positions, image_chunks);
    UNROLL for (int p = 0; p < RIGHT_PANELS; p++)
        starts[LEFT_PANELS + p] = smaller(first_filter + filter_at(p * PANEL + own_row()), filters - 1) * depth_chunks;

    Sums sums;
    int chunk = own_chunk(), tap = taps[smaller(chunk, depth_chunks - 1)];
    multiply<false, false>(sums, ceil_div(depth_chunks, PANEL_CHUNKS), [&] {
        Sources sources;
        sources.left_exists = sources.right_exists = chunk < depth_chunks;
        UNROLL for (int p = 0; p < PANELS; p++)
            sources.chunks[p] = p < LEFT_PANELS ? (const Chunk*)input + (starts[p] + tap)
                                                : (const Chunk*)weights + (starts[p] + smaller(chunk, depth_chunks - 1));
        chunk += PANEL_CHUNKS;
        tap = taps[smaller(chunk, depth_chunks - 1)];
        return sources;
    });

    const float first_unit = *input_unit, second_unit = *weight_unit;
    constexpr int WINDOWS = 8 / PLACES;
    const auto position = [&](int w) { return first_row + position_at(sum_row(w * PLACES / 4, w * PLACES % 4)); };
    int copy_chunk[WINDOWS];
    UNROLL for (int w = 0; w < WINDOWS; w++) {
        const unsigned own = position(w);
        const int spot = copy && own < rows ? spots[own % positions / PLACES] : -1;
        copy_chunk[w] = spot < 0 ? -1 : (int)(own / positions) * copy_chunks + spot;
    }
    Largest largest;
    UNROLL for (int n = 0; n < RIGHT_PANELS; n++) {
        const int filter = first_filter + filter_at(sum_column(n));
        if (filter >= filters) break;
        Units own_bias = {};
        if (bias) UNROLL for (int v = 0; v < 4; v++) own_bias[v] = bias[filter + v];
        // All loads come first, so that they wait together.
        const auto unit_at = [&](int w) { return (index_t)(position(w) / PLACES) * filters + filter; };
        Units added[WINDOWS] = {};
        Choices chosen[WINDOWS] = {};
        UNROLL for (int w = 0; w < WINDOWS; w++) {
            if (addend && position(w) < rows) added[w] = load_whole<4>(addend + unit_at(w));
            if (pattern && position(w) < rows) chosen[w] = load_whole<4>(pattern + unit_at(w));
        }
        UNROLL for (int w = 0; w < WINDOWS; w++) {
            Units best = {};
            UNROLL for (int v = 0; v < 4; v++) {
                UNROLL for (int place = 0; place < PLACES; place++) {
                    const float value = fmaf(sums[w * PLACES / 4][w * PLACES % 4 + place][n][v] * first_unit, second_unit, own_bias[v]);
                    const bool wins = pattern ? chosen[w][v] == place : place == 0 || value > best[v] || value != value;
                    if (wins) best[v] = value, chosen[w][v] = place;
                }
                best[v] += added[w][v];
                if (relu && best[v] <= 0) best[v] = 0, chosen[w][v] = DEAD;
            }
            if (position(w) >= rows) continue;
            store_whole(output + unit_at(w), best);
            if (choice) store_whole(choice + unit_at(w), chosen[w]);
            largest.see(best);
            if (copy_chunk[w] < 0) continue;
            Pack<half_t, 4> narrow;
            UNROLL for (int v = 0; v < 4; v++) narrow[v] = to_half(best[v] * scale.factor);
            store_whole(copy + (index_t)copy_chunk[w] * CHUNK_VALUES + filter, narrow);
        }
    }
    largest.note(peak);
}
