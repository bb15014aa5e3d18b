// The losses of gpunewton/nn/losses.py, with their derivatives. A warp takes one image.
// Launcher: backends/cuda/ends.py. Reference: backends/ends.py. Test: tests/backends/test_agreement.py.

enum : int { SQUARED, CROSS_ENTROPY, LOGISTIC };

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

INLINE double sigmoid(double z) { return 1 / (1 + exp(-z)); }

// tally += scale * the sum of the losses, and their derivatives. Either result may be null, and so
// may the weights. The targets are `rows`, or with none of those the smoothed `labels`.
KERNEL loss_terms(const T* __restrict__ outputs, const int* __restrict__ labels,
                  const T* __restrict__ rows, const T* __restrict__ weights, T* __restrict__ derivative,
                  double* __restrict__ tally, index_t images, int classes, int loss, double smoothing,
                  double scale) {
    double sum = 0;
    FOR_EACH_IMAGE(image, images) {
        const T* z = outputs + image * classes;
        const double weight = weights ? weights[image] : 1;
        const auto target = [&](int k) -> double {
            return rows ? rows[image * classes + k] : (k == labels[image]) * (1 - smoothing) + smoothing / classes;
        };
        if (loss != CROSS_ENTROPY) {
            FOR_EACH_CLASS(k) {
                const double own = z[k], y = target(k);
                sum += weight * (loss == SQUARED ? (own - y) * (own - y) : max(own, 0.0) + log1p(exp(-fabs(own))) - y * own);
                if (derivative)
                    derivative[image * classes + k] =
                        weight * (loss == SQUARED ? 2 * (own - y) : (1 - y) * sigmoid(own) - y * sigmoid(-own));
            }
            continue;
        }
        // The likeliest class's entry cancels as its share nears 1, but all of them sum to zero.
        const int best = likeliest(z, classes);
        const double top = z[best];
        double others = 0, their_targets = 0;
        FOR_EACH_CLASS(k) {
            if (k != best) others += exp(z[k] - top), their_targets += target(k);
            sum -= weight * target(k) * (z[k] - top);
        }
        others = warp_total(others), their_targets = warp_total(their_targets);
        if (threadIdx.x % WARP == 0) sum += weight * log(1 + others);
        if (derivative)
            FOR_EACH_CLASS(k)
                derivative[image * classes + k] =
                    weight * (k == best ? their_targets - others / (1 + others) : exp(z[k] - top) / (1 + others) - target(k));
    }
    if (tally) add_to_tally(tally, scale * sum);
}

// result = B tangent, where B is the loss's second derivative; or with `root`, L tangent, where
// L L^T = B. The images' weights may be null.
KERNEL loss_curvature(const T* __restrict__ outputs, const T* __restrict__ tangent,
                      const T* __restrict__ weights, T* __restrict__ result, index_t images, int classes,
                      int loss, int root) {
    FOR_EACH_IMAGE(image, images) {
        const T *z = outputs + image * classes, *t = tangent + image * classes;
        const T weight = weights ? weights[image] : 1;
        T* out = result + image * classes;
        if (loss != CROSS_ENTROPY) {
            FOR_EACH_CLASS(k) {
                const double second = loss == SQUARED ? 2 : sigmoid(z[k]) * sigmoid(-z[k]);
                out[k] = weight * (T)(root ? sqrt(second) : second) * t[k];
            }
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
        FOR_EACH_CLASS(k) out[k] = weight * (out[k] - exp(z[k] - z[best]) / total * mean);
    }
}
