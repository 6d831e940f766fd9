/* What follows is the same for every model. A kernel is a chain of trailing means, each over one stage of the window.
   For each derivative, one of them is a difference over that stage instead. */

static void model_convolve(double *weights, int length, int stage, int is_difference, double step)
{
    for (int i = length + stage; i >= 0; i--) {
        double sum = 0;
        for (int k = 0; k <= stage && k <= i; k++) {
            const double mean = k == 0 || k == stage ? 0.5 : 1, difference = ((k == 0) - (k == stage))/step;
            if (i - k <= length) sum += (is_difference ? difference : mean)*weights[i - k];
        }
        weights[i] = sum/stage;
    }
}

const char *model_filter_start(model_filter *f, double step, double window)
{
    f->newest = 0;
    for (int k = 0; k < model_CHANNELS; k++)
        for (int i = 0; i <= model_LONGEST_WINDOW; i++) f->past[k][i] = NAN;
    for (int k = 0; k < model_KERNELS; k++) f->lengths[k] = 0, f->weights[k][0] = NAN;
    if (!(step > 0 && window > 0 && isfinite(step))) return "the step and the window must be above 0.";
    for (int k = 0; k < model_KERNELS; k++) {
        const int stages = model_kernel_stages[k];
        const double stage = fmax(1, floor(window/(stages*step) + 0.5));
        if (stage*stages > model_LONGEST_WINDOW) return "the window has more samples than model_LONGEST_WINDOW.";
        f->weights[k][0] = 1;
        for (int i = 0; i < stages; i++) {
            model_convolve(f->weights[k], f->lengths[k], (int)stage, i < model_kernel_orders[k], step);
            f->lengths[k] += (int)stage;
        }
    }
    return NULL;
}

void model_filter_push(model_filter *f, double t, const double *s, double *r)
{
    enum { KEPT = model_LONGEST_WINDOW + 1 };
    double channels[model_CHANNELS];
    model_channels(t, s, channels);
    f->newest = (f->newest + 1) % KEPT;
    for (int k = 0; k < model_CHANNELS; k++) {
        const int kernel = model_channel_kernels[k];
        f->past[k][f->newest] = channels[k];
        channels[k] = 0;
        for (int i = 0; i <= f->lengths[kernel]; i++)
            channels[k] += f->weights[kernel][i]*f->past[k][(f->newest - i + KEPT) % KEPT];
    }
    model_combined(channels, r);
}
