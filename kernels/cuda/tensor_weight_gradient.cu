// parts[grid y] = the weight gradient over a run of positions, on tensor cores; see tensor_tiles.cuh.
// Rows are the values of a patch, and columns the filters. The chunk of ones that ends the input
// follows each patch, and gives the bias's gradient.
//
// A position's patch begins at its corner, and its responses at its spot.
// Launcher: backends/cuda/tensor_cores.py. Reference: backends/im2col.py.
// Test: tests/backends/cuda/test_tensor_cores.py.

TENSOR_KERNEL tensor_weight_gradient(const half_t* __restrict__ input, const float* __restrict__ input_unit,
                                     const half_t* __restrict__ responses, const float* __restrict__ response_unit,
                                     const int* __restrict__ corners, const int* __restrict__ taps, const int* __restrict__ spots,
                                     float* __restrict__ parts, int images, int positions, int run, int image_chunks,
                                     int response_chunks, int tap_count, int channels, int filters) {
    const int pixel_chunks = ceil_div(channels, CHUNK_VALUES), depth_chunks = tap_count * pixel_chunks;
    const int column_blocks = ceil_div(filters, COLUMNS);
    const int first_row = blockIdx.x / column_blocks * ROWS, first_filter = blockIdx.x % column_blocks * COLUMNS;
    const auto left_chunk = [&](int p) { return first_row / CHUNK_VALUES + p * PANEL_CHUNKS + own_chunk(); };
    int starts[PANELS];
    UNROLL for (int p = 0; p < LEFT_PANELS; p++) starts[p] = left_chunk(p) < depth_chunks ? taps[left_chunk(p)] : images * image_chunks;
    UNROLL for (int p = 0; p < RIGHT_PANELS; p++)
        starts[LEFT_PANELS + p] = smaller(first_filter / CHUNK_VALUES + p * PANEL_CHUNKS + own_chunk(), filters / CHUNK_VALUES - 1);

    Sums sums;
    const int begin = blockIdx.y * run, end = smaller(begin + run, images * positions);
    const int image_step = PANEL / positions, position_step = PANEL % positions;
    int inner = begin + own_row(), image = inner / positions, position = inner % positions;
    int corner = corners[position], spot = spots[position];
    multiply<true, true>(sums, ceil_div(end - begin, PANEL), [&] {
        Sources sources;
        sources.left_exists = sources.right_exists = inner < end;
        const int own_image = smaller(image, images - 1);
        const int patch = own_image * image_chunks + corner, response = own_image * response_chunks + spot;
        UNROLL for (int p = 0; p < PANELS; p++)
            sources.chunks[p] = p < LEFT_PANELS ? (const Chunk*)input + (starts[p] + (left_chunk(p) < depth_chunks ? patch : 0))
                                                : (const Chunk*)responses + (starts[p] + response);
        inner += PANEL;
        image += image_step;
        position += position_step;
        if (position >= positions) position -= positions, image++;
        corner = corners[position];
        spot = spots[position];
        return sources;
    });

    const int depth = tap_count * channels;
    const float patch_unit = *input_unit, second_unit = *response_unit;
    parts += (index_t)blockIdx.y * filters * (depth + 1);
    UNROLL for (int k = 0; k < 8; k++) {
        const unsigned row = first_row + sum_row(k / 4, k % 4), tap = row / CHUNK_VALUES / pixel_chunks;
        const int channel = row - tap * pixel_chunks * CHUNK_VALUES;
        const bool is_bias = row == depth_chunks * CHUNK_VALUES;
        if (!is_bias && (tap >= tap_count || channel >= channels)) continue;
        float* own = parts + (is_bias ? filters * depth : tap * channels + channel);
        const int filter_step = is_bias ? 1 : depth;
        const float first_unit = is_bias ? 1.f : patch_unit;
        UNROLL for (int n = 0; n < RIGHT_PANELS; n++)
            UNROLL for (int v = 0; v < 4; v++) {
                const int filter = first_filter + sum_column(n) + v / 2 * 8 + v % 2;
                if (filter < filters) own[filter * filter_step] = sums[k / 4][k % 4][n][v] * first_unit * second_unit;
            }
    }
}
