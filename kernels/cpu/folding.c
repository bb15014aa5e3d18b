/* Between θ and the folded weights, one channel of a node's output at a time.
 * Launcher: backends/cpu/folding.py. Reference: backends/fold_kernels.py, which has the formulas.
 * Test: tests/backends/test_folding.py. */
#include <math.h>

#include "vector.h"

enum { VALUE, TANGENT, GRADIENT };

/* Offsets are negative for what is absent. */
typedef struct {
    int64_t depth, folded_weight, folded_bias;
    int64_t weight, bias, gain, shift, mean, variance;
    int64_t trains_weight, trains_bias, trains_gain, trains_shift;
} Channel;

typedef struct {
    const real *filter;
    real inverse, gain, centre, slope, bias_share, squared_length;
} Coefficients;

static const real one = 1;

static real dot(int64_t length, const real *x, const real *y) {
    enum { CHAINS = 32 };
    real sum[CHAINS] = {0}, total = 0;
    int64_t i = 0;
    for (; i + CHAINS <= length; i += CHAINS)
        for (int k = 0; k < CHAINS; k++) sum[k] += x[i + k] * y[i + k];
    for (; i < length; i++) total += x[i] * y[i];
    for (int k = 0; k < CHAINS; k++) total += sum[k];
    return total;
}

static void mix(int64_t length, real *restrict out, real a, const real *x, real b, const real *y) {
    for (int64_t i = 0; i < length; i++) out[i] = a * x[i] + b * y[i];
}

static real at(const real *vector, int64_t offset, real otherwise) { return offset < 0 ? otherwise : vector[offset]; }

static Coefficients coefficients(const Channel *own, double epsilon, int64_t kind, const real *theta,
                                 double least_gain, double least_length) {
    Coefficients c = {.filter = own->weight < 0 ? &one : theta + own->weight, .bias_share = 1};
    c.inverse = own->variance < 0 ? 1 : 1 / sqrt(theta[own->variance] + epsilon);
    c.gain = at(theta, own->gain, 1);
    c.centre = (at(theta, own->bias, 0) - at(theta, own->mean, 0)) * c.inverse;
    c.slope = c.gain * c.inverse;
    if (kind != GRADIENT) return c;
    c.slope = c.gain / (c.inverse * (c.gain * c.gain + (own->gain < 0 ? 0 : least_gain * least_gain)));
    if (own->trains_bias && own->trains_shift) c.bias_share = 0.5;
    if (own->trains_gain)
        c.squared_length = c.inverse * c.inverse * dot(own->depth, c.filter, c.filter) +
                           (own->trains_weight ? least_length * least_length : 0);
    return c;
}

void fold_forth(int64_t count, const Channel *channels, const double *epsilons, int64_t kind, const real *theta,
                const real *vector, real *folded, double least_gain, double least_length) {
    for (const Channel *own = channels; own < channels + count; own++) {
        const Coefficients c = coefficients(own, epsilons[own - channels], kind, theta, least_gain, least_length);
        real *weight = folded + own->folded_weight;
        if (kind == VALUE) {
            mix(own->depth, weight, c.slope, c.filter, 0, c.filter);
            folded[own->folded_bias] = c.gain * c.centre + at(theta, own->shift, 0);
            continue;
        }
        const real *moved = own->trains_weight ? vector + own->weight : c.filter;
        const real slope = own->trains_weight ? c.slope : 0;
        real bias = own->trains_bias ? c.slope * vector[own->bias] : 0;
        if (own->trains_shift) bias += vector[own->shift];
        bias *= c.bias_share;
        real gain = own->trains_gain ? vector[own->gain] : 0;
        if (own->trains_gain && kind == GRADIENT)
            gain = (gain - slope * c.inverse * dot(own->depth, moved, c.filter) - c.centre * bias) / c.squared_length;
        else
            bias += c.centre * gain;
        mix(own->depth, weight, slope, moved, gain * c.inverse, c.filter);
        folded[own->folded_bias] = bias;
    }
}

void fold_back(int64_t count, const Channel *channels, const double *epsilons, int64_t kind, const real *theta,
               const real *folded, real *vector, double least_gain, double least_length) {
    for (const Channel *own = channels; own < channels + count; own++) {
        if (!(own->trains_weight || own->trains_bias || own->trains_gain || own->trains_shift)) continue;
        const Coefficients c = coefficients(own, epsilons[own - channels], kind, theta, least_gain, least_length);
        const real *weight = folded + own->folded_weight;
        real bias = folded[own->folded_bias], taken = 0;
        if (own->trains_gain) {
            const real along = c.inverse * dot(own->depth, weight, c.filter);
            if (kind == GRADIENT) taken = along / c.squared_length;
            vector[own->gain] = kind == GRADIENT ? taken : along + c.centre * bias;
            bias -= c.centre * taken;
        }
        if (own->trains_weight)
            mix(own->depth, vector + own->weight, c.slope, weight, -c.slope * taken * c.inverse, c.filter);
        if (own->trains_bias) vector[own->bias] = c.bias_share * c.slope * bias;
        if (own->trains_shift) vector[own->shift] = c.bias_share * bias;
    }
}
