// The input's cotangent on tensor cores, as a gather; see tensor_tiles.cuh. Rows are pixels of all
// images, and columns the channels. One launch takes the `pixels` of an image that the same taps
// reach, which under a stride are not all of them.
//
// Along the inner dimension, chunk k has eight filters at one tap. Their responses lie at the pixel's
// corner plus taps[k], and the weights of the first at chunk weight_starts[k].
// Launcher: backends/cuda/tensor_cores.py. Reference: backends/im2col.py.
// Test: tests/backends/cuda/test_tensor_cores.py.

TENSOR_KERNEL tensor_input_gradient(const half_t* __restrict__ responses, const float* __restrict__ response_unit,
                                    const half_t* __restrict__ weights, const float* __restrict__ weight_unit,
                                    const int* __restrict__ corners, const int* __restrict__ pixels, const int* __restrict__ taps,
                                    const int* __restrict__ weight_starts, float* __restrict__ gradient, flag_t* __restrict__ peak,
                                    int rows, int image_rows, int image_chunks, int inner_chunks, int depth_chunks, int image_pixels,
                                    int channels) {
    const int column_blocks = ceil_div(channels, COLUMNS);
    const int first_row = blockIdx.x / column_blocks * ROWS, first_channel = blockIdx.x % column_blocks * COLUMNS;
    int starts[PANELS];
    UNROLL for (int p = 0; p < LEFT_PANELS; p++) starts[p] = corner_of(first_row + p * PANEL + own_row(), rows, corners, image_rows, image_chunks);
    UNROLL for (int p = 0; p < RIGHT_PANELS; p++) {
        const int channel = smaller(first_channel + p * PANEL + own_chunk() * CHUNK_VALUES, channels - 1);
        starts[LEFT_PANELS + p] = own_row() % CHUNK_VALUES * depth_chunks + channel / CHUNK_VALUES;
    }

    Sums sums;
    int left_chunk = own_chunk(), right_chunk = own_row() / CHUNK_VALUES;
    const int last = larger(inner_chunks - 1, 0);
    int tap = taps[smaller(left_chunk, last)], weight_start = weight_starts[smaller(right_chunk, last)];
    multiply<false, true>(sums, ceil_div(inner_chunks, PANEL_CHUNKS), [&] {
        Sources sources;
        sources.left_exists = left_chunk < inner_chunks;
        sources.right_exists = right_chunk < inner_chunks;
        UNROLL for (int p = 0; p < PANELS; p++)
            sources.chunks[p] = p < LEFT_PANELS ? (const Chunk*)responses + (starts[p] + tap) : (const Chunk*)weights + (starts[p] + weight_start);
        left_chunk += PANEL_CHUNKS;
        right_chunk += PANEL_CHUNKS;
        tap = taps[smaller(left_chunk, last)];
        weight_start = weight_starts[smaller(right_chunk, last)];
        return sources;
    });

    const float first_unit = *response_unit, second_unit = *weight_unit;
    Largest largest;
    UNROLL for (int k = 0; k < 8; k++) {
        const int row = first_row + sum_row(k / 4, k % 4);
        float* pixel = gradient + (index_t)corner_of(row, rows, pixels, image_rows, image_pixels) * channels;
        UNROLL for (int n = 0; n < RIGHT_PANELS; n++)
            UNROLL for (int pair = 0; pair < 2; pair++) {
                const int channel = first_channel + sum_column(n) + 8 * pair;
                Pack<float, 2> values;
                UNROLL for (int v = 0; v < 2; v++) values[v] = sums[k / 4][k % 4][n][2 * pair + v] * first_unit * second_unit;
                if (row >= rows || channel >= channels) continue;
                store(pixel + channel, values);
                largest.see(values);
            }
    }
    largest.note(peak);
}
