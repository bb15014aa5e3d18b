/* Each loss's derivative and curvature in the network's outputs, as in gpunewton/losses.py.
 * The option is the number of classes. */
#include <math.h>

#include "vector.h"

/* Returns the likeliest class. */
static int64_t softmax(real *shares, const real *outputs, int64_t classes) {
    int64_t top = 0;
    real total = 0;
    for (int64_t k = 1; k < classes; k++) top = outputs[k] > outputs[top] ? k : top;
    for (int64_t k = 0; k < classes; k++) total += shares[k] = exp(outputs[k] - outputs[top]);
    for (int64_t k = 0; k < classes; k++) shares[k] /= total;
    return top;
}

KERNEL(squared_derivative) {
    const real *outputs = job->operand[0];
    const int32_t *labels = job->operand[1];
    real *result = job->operand[2];

    for (int64_t i = 0, classes = job->option; i < job->images; i++)
        for (int64_t k = 0; k < classes; k++) *result++ = 2 * (*outputs++ - (k == labels[i]));
    return 2 * job->images * job->option;
}

KERNEL(squared_curvature) {
    const real *tangent = job->operand[1];
    real *result = job->operand[2];

    for (int64_t k = 0; k < job->images * job->option; k++) result[k] = 2 * tangent[k];
    return job->images * job->option;
}

KERNEL(cross_entropy_derivative) {
    const real *outputs = job->operand[0];
    const int32_t *labels = job->operand[1];
    real *result = job->operand[2];

    for (int64_t i = 0, classes = job->option; i < job->images; i++, result += classes) {
        softmax(result, outputs + i * classes, classes);
        real others = 0;
        for (int64_t k = 0; k < classes; k++) others += k == labels[i] ? 0 : result[k];
        result[labels[i]] = -others;
    }
    return 4 * job->images * job->option;
}

KERNEL(cross_entropy_curvature) {
    const real *outputs = job->operand[0], *tangent = job->operand[1];
    real *result = job->operand[2];

    int64_t classes = job->option;
    for (int64_t i = 0; i < job->images; i++, result += classes, tangent += classes) {
        real shift = tangent[softmax(result, outputs + i * classes, classes)], mean = 0;
        for (int64_t k = 0; k < classes; k++) mean += result[k] * (tangent[k] - shift);
        for (int64_t k = 0; k < classes; k++) result[k] *= tangent[k] - shift - mean;
    }
    return 8 * job->images * classes;
}
