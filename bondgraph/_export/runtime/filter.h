#ifndef model_LONGEST_WINDOW
#define model_LONGEST_WINDOW 240 /* samples; define it before this file to change it */
#endif

/* The names of the signals and of the residuals, in UTF-8. Each list ends with NULL. */
extern const char *const model_signal_names[], *const model_residual_names[];

/* The residuals at one instant. `s` holds the signals, then their first derivatives, and so on up to model_ORDER.
   A residual is NAN where its ARR is not valid. */
void model_residuals(double t, const double *s, double *r);

/* The residuals of evenly sampled signals, filtered over a trailing window. It allocates nothing. */
typedef struct {
    int newest, lengths[model_KERNELS];
    double weights[model_KERNELS][model_LONGEST_WINDOW + 1];
    double past[model_CHANNELS][model_LONGEST_WINDOW + 1];
} model_filter;

/* Both times are in seconds. It returns NULL, or else a text that says what is wrong with them. */
const char *model_filter_start(model_filter *f, double step, double window);

/* Take one sample of the signals. A residual is NAN until its window is full, and while that holds a sample which
   is NAN or at which its ARR is not valid. */
void model_filter_push(model_filter *f, double t, const double *s, double *r);
