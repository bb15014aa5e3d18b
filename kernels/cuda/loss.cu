// The losses of gpunewton's losses.py, with their derivatives. A warp takes one image.

enum : int { SQUARED, CROSS_ENTROPY };

#define FOR_EACH_IMAGE(image, images) \
    for (index_t image = thread_x() / WARP; image < (images); image += (index_t)gridDim.x * WARPS)
#define FOR_EACH_CLASS(k) for (int k = threadIdx.x % WARP; k < classes; k += WARP)

// The first of the largest outputs.
__device__ inline int likeliest(const T* z, int classes) {
    int best = 0;
    FOR_EACH_CLASS(k) if (z[k] > z[best]) best = k;
    for (int bit = WARP / 2; bit > 0; bit /= 2) {
        const int other = __shfl_xor_sync(0xffffffffu, best, bit);
        if (z[other] > z[best] || (z[other] == z[best] && other < best)) best = other;
    }
    return best;
}

// tally += scale * the sum of the losses, and their derivatives. Either result may be null.
KERNEL loss_terms(const T* __restrict__ outputs, const int* __restrict__ labels,
                  T* __restrict__ derivative, double* __restrict__ tally, index_t images,
                  int classes, int loss, double scale) {
    double sum = 0;
    FOR_EACH_IMAGE(image, images) {
        const T* z = outputs + image * classes;
        const int label = labels[image];
        if (loss == SQUARED) {
            FOR_EACH_CLASS(k) {
                const double error = (double)z[k] - (k == label);
                sum += error * error;
                if (derivative) derivative[image * classes + k] = 2 * error;
            }
            continue;
        }
        // The other classes' shares, and not 1 less its own, which cancels as that nears 1.
        const double top = z[likeliest(z, classes)];
        double others = 0;
        FOR_EACH_CLASS(k) if (k != label) others += exp(z[k] - top);
        others = warp_total(others);
        const double total = others + exp(z[label] - top);
        if (threadIdx.x % WARP == 0) sum += log(total) - (z[label] - top);
        if (derivative)
            FOR_EACH_CLASS(k)
                derivative[image * classes + k] = (k == label ? -others : exp(z[k] - top)) / total;
    }
    if (tally) add_to_tally(tally, scale * sum);
}

// result = B tangent, where B is the loss's second derivative; or with `root`, L tangent, where
// L L^T = B.
KERNEL loss_curvature(const T* __restrict__ outputs, const T* __restrict__ tangent,
                      T* __restrict__ result, index_t images, int classes, int loss, int root) {
    FOR_EACH_IMAGE(image, images) {
        const T *z = outputs + image * classes, *t = tangent + image * classes;
        T* out = result + image * classes;
        if (loss == SQUARED) {
            FOR_EACH_CLASS(k) out[k] = (root ? sqrt(T(2)) : T(2)) * t[k];
            continue;
        }
        const int best = likeliest(z, classes);
        T total = 0, mean = 0;
        FOR_EACH_CLASS(k) total += exp(z[k] - z[best]);
        total = warp_total(total);
        // B ignores a shift. Making the likeliest class's tangent zero avoids a cancellation.
        FOR_EACH_CLASS(k) {
            const T share = exp(z[k] - z[best]) / total;
            mean += out[k] = root ? sqrt(share) * t[k] : share * (t[k] - t[best]);
        }
        mean = warp_total(mean);
        FOR_EACH_CLASS(k) out[k] -= exp(z[k] - z[best]) / total * mean;
    }
}
