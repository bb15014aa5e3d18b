// The names that the C of gpunewton/support/formulas.py uses.

typedef T real;
#define sqrt_real sqrt
#define exp_real exp
#define tanh_real tanh
#define erf_real erf
#define log1p_real log1p
#define sin_real sin
#define cos_real cos

// A tally's value, or that of a single number. All threads of the block must call it.
INLINE double value_of(const double* tally, int parts) { return parts == 1 ? *tally : read_tally(tally); }
