/* The solver of co-simulation: the L-stable SDIRK method of order 4 of Hairer and Wanner (1996), with events. */

enum { model_STAGES = 5 };

static const double model_diagonal = 0.25;
static const double model_nodes[model_STAGES] = {0.25, 0.75, 11.0/20, 0.5, 1};
static const double model_weights[model_STAGES][model_STAGES - 1] = {
    {0},
    {0.5},
    {17.0/50, -1.0/25},
    {371.0/1360, -137.0/2720, 15.0/544},
    {25.0/24, -49.0/48, 125.0/16, -85.0/12},
};

/* Two estimates of the error, of the same order, from the rates at the start and at each stage. The method's own is
   blind to a corner in the first quarter of a step, where it has no stage. */
static const double model_error_weights[2][model_STAGES + 1] = {
    {0, -3.0/16, -27.0/32, 25.0/32, 0, 0.25},
    {0.125, -0.25, 0.25, 0, 0, -0.125},
};

typedef struct {
    double tolerance, step;
    double t, x[model_STATES + 1], z[model_IMPLICIT + 1]; /* where the step starts */
    double sides[model_INDICATORS + 1];                   /* the indicators after the last event */
    double suspect;                                       /* the first stage past a crossing, as a share of the step */
    double rates[model_STAGES + 1][model_STATES + 1];     /* at the start, and then at each stage */
    double slopes[model_STATES*model_STATES + 1], factors[model_STATES*model_STATES + 1];
    int pivots[model_STATES + 1];
} model_solver;

/* The derivatives with the switches held as they are. */
static const char *model_smooth_rates(model_state *m, double *dx)
{
    const char *error = model_solve(m);
    model_rates(m, dx);
    return error || model_finite(dx, model_STATES) ? error : "a derivative is not finite.";
}

static int model_crossed(const model_state *m, const double *sides)
{
    double values[model_INDICATORS + 1] = {0};
    model_indicators(m, values);
    for (int k = 0; k < model_INDICATORS; k++)
        if ((values[k] < 0) != (sides[k] < 0)) return 1;
    return 0;
}

static void model_go_back(model_state *m, const model_solver *s)
{
    m->t = s->t;
    memcpy(m->x, s->x, sizeof m->x);
    memcpy(m->z, s->z, sizeof m->z);
}

/* Note where a step starts, and take the Jacobian there by differences. */
static const char *model_begin_step(model_state *m, model_solver *s)
{
    enum { N = model_STATES };
    const char *error = model_smooth_rates(m, s->rates[0]);
    s->t = m->t;
    memcpy(s->x, m->x, sizeof s->x);
    memcpy(s->z, m->z, sizeof s->z);
    for (int j = 0; j < N && !error; j++) {
        m->x[j] += 1e-8*(fabs(s->x[j]) + 1e-3*model_sizes[j]);
        const int defined = !model_smooth_rates(m, s->rates[1]);
        for (int i = 0; i < N; i++)
            s->slopes[i*N + j] = defined ? (s->rates[1][i] - s->rates[0][i])/(m->x[j] - s->x[j]) : 0;
        m->x[j] = s->x[j];
    }
    return error;
}

/* Solve x = known + gain*f(x) for one stage, with the factors of the step. */
static int model_solve_stage(model_state *m, model_solver *s, const double *known, double gain, const double *scales)
{
    double change[model_STATES + 1] = {0}, before = INFINITY;
    for (int iteration = 0; iteration < 10; iteration++) {
        if (model_smooth_rates(m, change)) return 0;
        for (int i = 0; i < model_STATES; i++) change[i] = known[i] + gain*change[i] - m->x[i];
        model_substitute(s->factors, s->pivots, model_STATES, change);
        for (int i = 0; i < model_STATES; i++) m->x[i] += change[i];
        const double size = model_norm(change, scales, model_STATES);
        if (size <= 1e-3 || (size <= 0.03 && iteration)) return !model_solve(m);
        if (!(size < before)) return 0;
        before = size;
    }
    return 0;
}

/* Take the step to `end`, and return its error in units of the tolerance. */
static double model_try_step(model_state *m, model_solver *s, double end)
{
    enum { N = model_STATES };
    const double h = end - s->t, gain = model_diagonal*h;
    double known[N + 1] = {0}, scales[N + 1] = {0}, error[N + 1] = {0};
    model_go_back(m, s);
    for (int i = 0; i < N; i++) {
        scales[i] = s->tolerance*(fmax(fabs(s->x[i]), fabs(s->x[i] + h*s->rates[0][i])*1e-3) + 1e-3*model_sizes[i]);
        for (int j = 0; j < N; j++) s->factors[i*N + j] = (i == j) - gain*s->slopes[i*N + j];
    }
    if (!model_factorise(s->factors, s->pivots, N)) return INFINITY;
    s->suspect = 1;
    for (int stage = 0; stage < model_STAGES; stage++) {
        m->t = stage == model_STAGES - 1 ? end : s->t + model_nodes[stage]*h;
        for (int i = 0; i < N; i++) {
            known[i] = s->x[i];
            for (int k = 0; k < stage; k++) known[i] += h*model_weights[stage][k]*s->rates[k + 1][i];
            m->x[i] = known[i] + gain*s->rates[stage][i];
        }
        if (!model_solve_stage(m, s, known, gain, scales)) return INFINITY;
        for (int i = 0; i < N; i++) s->rates[stage + 1][i] = (m->x[i] - known[i])/gain;
        if (model_crossed(m, s->sides)) s->suspect = fmin(s->suspect, model_nodes[stage]);
    }
    double worst = 0;
    for (int estimate = 0; estimate < 2; estimate++) {
        for (int i = 0; i < N; i++) {
            error[i] = 0;
            for (int k = 0; k <= model_STAGES; k++) error[i] += h*model_error_weights[estimate][k]*s->rates[k][i];
        }
        model_substitute(s->factors, s->pivots, N, error);
        worst = fmax(worst, model_norm(error, scales, N));
    }
    return worst;
}

/* Shorten the step just taken until it ends just past the first crossing. */
static void model_locate(model_state *m, model_solver *s)
{
    double low = s->t, high = m->t;
    const double close = fmax(1e-12*(high - low), model_instant(high));
    while (high - low > close) {
        const double middle = (low + high)/2;
        if (isfinite(model_try_step(m, s, middle)) && model_crossed(m, s->sides)) high = middle;
        else low = middle;
    }
    model_try_step(m, s, high);
}

/* Integrate up to `stop`, or to the first crossing before that. */
static const char *model_integrate(model_state *m, model_solver *s, double stop)
{
    model_indicators(m, s->sides);
    for (long steps = 0; stop - m->t > model_instant(stop); steps++) {
        const char *failure = model_begin_step(m, s);
        if (failure) return failure;
        if (steps > 10000000) return "the run stalls.";
        double h = fmin(s->step, model_period(m)/64); /* or it could leap whole periods while nothing responds */
        for (int looked = 0;;) {
            const double end = s->t + 1.01*h >= stop ? stop : s->t + h, taken = end - s->t;
            const double error = model_try_step(m, s, end);
            const double growth = error < INFINITY ? fmin(5, fmax(0.2, 0.9*pow(error + 1e-10, -0.25))) : 0.25;
            if (!(error <= 1)) {
                s->step = h = taken*growth;
                if (h > fmax(model_instant(s->t), 1e-100)) continue;
                model_go_back(m, s);
                return "the solver cannot go on.";
            }
            if (s->suspect < 1 && !looked++ && !model_crossed(m, s->sides) && taken > 4*model_instant(end)) {
                h = taken*s->suspect; /* an indicator may have crossed and come back */
                continue;
            }
            s->step = growth > 1 && s->step < INFINITY ? fmax(s->step, taken*growth) : taken*growth;
            break;
        }
        if (model_crossed(m, s->sides)) {
            model_locate(m, s);
            return NULL;
        }
    }
    m->t = fmax(m->t, stop);
    return NULL;
}

/* An importer may arrive at a time event a rounding error early. */
static const char *model_handle_events(model_state *m)
{
    if (m->next_time > m->t && m->next_time - m->t <= 1e-9*fabs(m->t)) m->t = m->next_time;
    return model_update(m);
}

/* Run up to `end`. The events due just then wait for the next call, so that they see the inputs set in between. */
static const char *model_advance(model_state *m, model_solver *s, double end)
{
    const double span = end - m->t;
    double since = m->t;
    for (long events = 1;; events++) {
        const char *error = model_handle_events(m);
        if (error || m->stopped) return error;
        error = model_integrate(m, s, m->next_time < end - model_instant(end) ? m->next_time : end);
        if (error || m->t >= end) return error;
        if (events % 1000 == 0) {
            if (m->t - since < 1e-7*fmax(span, fabs(m->t)))
                return "a switch chatters. Give it some hysteresis, or smooth it with tanh.";
            since = m->t;
        }
    }
}
