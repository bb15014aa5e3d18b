/* Each loss's derivative and curvature in the network's outputs, as in gpunewton/nn/losses.py.
 *
 * The operands are the outputs, another row for each image (its targets, a tangent or noise), the
 * images' weights or null, and the result. The option is the number of outputs.
 * Launcher: backends/cpu/ends.py. Reference: backends/ends.py. Test: tests/backends/test_agreement.py. */
#include <math.h>

#include "vector.h"

#define ROW_KERNEL(name)                                                                      \
    INLINE void name##_row(real *result, const real *z, const real *other, int64_t count);    \
    KERNEL(name) {                                                                            \
        const real *outputs = job->loss.outputs, *others = job->loss.others, *weights = job->loss.weights; \
        real *results = job->loss.result;                                                      \
        for (int64_t i = 0, count = job->option; i < job->images; i++, results += count) {    \
            name##_row(results, outputs + i * count, others + i * count, count);              \
            for (int64_t k = 0; weights && k < count; k++) results[k] *= weights[i];          \
        }                                                                                     \
        return 4 * job->images * job->option;                                                 \
    }                                                                                         \
    INLINE void name##_row(real *result, const real *z, const real *other, int64_t count)

#define EACH_OUTPUT(k) for (int64_t k = 0; k < count; k++)

/* Returns the likeliest class. */
static int64_t softmax(real *shares, const real *z, int64_t count) {
    int64_t top = 0;
    real total = 0;
    EACH_OUTPUT(k) top = z[k] > z[top] ? k : top;
    EACH_OUTPUT(k) total += shares[k] = exp(z[k] - z[top]);
    EACH_OUTPUT(k) shares[k] /= total;
    return top;
}

static double sigmoid(double z) { return 1 / (1 + exp(-z)); }

ROW_KERNEL(squared_derivative) { EACH_OUTPUT(k) result[k] = 2 * (z[k] - other[k]); }
ROW_KERNEL(squared_curvature) { EACH_OUTPUT(k) result[k] = 2 * other[k]; }
ROW_KERNEL(squared_root) { EACH_OUTPUT(k) result[k] = sqrt(2) * other[k]; }

ROW_KERNEL(cross_entropy_derivative) {
    int64_t top = softmax(result, z, count);
    real others = 0;
    EACH_OUTPUT(k) others += result[k] = k == top ? 0 : result[k] - other[k];
    result[top] = -others;
}

ROW_KERNEL(cross_entropy_curvature) {
    real shift = other[softmax(result, z, count)], mean = 0;
    EACH_OUTPUT(k) mean += result[k] * (other[k] - shift);
    EACH_OUTPUT(k) result[k] *= other[k] - shift - mean;
}

ROW_KERNEL(cross_entropy_root) {
    real total = 0;
    softmax(result, z, count);
    EACH_OUTPUT(k) total += sqrt(result[k]) * other[k];
    EACH_OUTPUT(k) result[k] = sqrt(result[k]) * other[k] - result[k] * total;
}

ROW_KERNEL(logistic_derivative) {
    EACH_OUTPUT(k) result[k] = (1 - other[k]) * sigmoid(z[k]) - other[k] * sigmoid(-z[k]);
}

ROW_KERNEL(logistic_curvature) { EACH_OUTPUT(k) result[k] = sigmoid(z[k]) * sigmoid(-z[k]) * other[k]; }
ROW_KERNEL(logistic_root) { EACH_OUTPUT(k) result[k] = sqrt(sigmoid(z[k]) * sigmoid(-z[k])) * other[k]; }
