// velocity = momentum velocity - rate direction, then theta += velocity, or by Nesterov's rule
// theta += momentum velocity - rate direction. Theta is first multiplied by `kept`, if given.
// With a tally, the rate is first divided by the root of that or of `least`, whichever is larger.

KERNEL momentum_step(T* __restrict__ theta, T* __restrict__ velocity,
                     const T* __restrict__ direction, const double* __restrict__ rates,
                     const double* __restrict__ length2, const double* __restrict__ kept,
                     index_t length, T momentum, double least, int nesterov) {
    const T share = kept ? (T)kept[0] : (T)1;
    double rate = rates[0];
    if (length2) {
        const double found = read_tally(length2);
        rate /= sqrt(found < least ? least : found);
    }
    FOR_EACH_ELEMENT(i, length) {
        const T moved = momentum * velocity[i] - (T)rate * direction[i];
        velocity[i] = moved;
        theta[i] = share * theta[i] + (nesterov ? momentum * moved - (T)rate * direction[i] : moved);
    }
}
