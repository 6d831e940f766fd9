/* What follows is the same for every model: loops, switches and events. */

static int model_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* How far apart two times near this one may be through rounding alone. */
static double model_instant(double t)
{
    return 8*(nextafter(fabs(t), INFINITY) - fabs(t));
}

/* LU factors of a matrix stored by rows, in place. It returns 0 if that is singular. */
static int model_factorise(double *a, int *pivots, int n)
{
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i*n + k]) > fabs(a[best*n + k])) best = i;
        if (a[best*n + k] == 0 || !isfinite(a[best*n + k])) return 0;
        pivots[k] = best;
        for (int j = k; j < n && best != k; j++) {
            const double held = a[k*n + j];
            a[k*n + j] = a[best*n + j];
            a[best*n + j] = held;
        }
        for (int i = k + 1; i < n; i++) {
            if (a[i*n + k] == 0) continue;
            const double factor = a[i*n + k] /= a[k*n + k];
            for (int j = k + 1; j < n; j++) a[i*n + j] -= factor*a[k*n + j];
        }
    }
    return 1;
}

static void model_substitute(const double *a, const int *pivots, int n, double *b)
{
    for (int k = 0; k < n; k++) {
        const double held = b[pivots[k]];
        b[pivots[k]] = b[k];
        b[k] = held;
        for (int i = k + 1; i < n; i++) b[i] -= a[i*n + k]*held;
    }
    for (int k = n - 1; k >= 0; k--) {
        for (int j = k + 1; j < n; j++) b[k] -= a[k*n + j]*b[j];
        b[k] /= a[k*n + k];
    }
}

static double model_norm(const double *values, const double *scales, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += values[i]/scales[i]*(values[i]/scales[i]);
    return sqrt(sum);
}

/* Newton's method on z. A step is shortened until the next one would be smaller (Deuflhard, 1974). */
static int model_newton(model_state *m)
{
    enum { N = model_IMPLICIT };
    double from[N + 1] = {0}, step[N + 1] = {0}, next[N + 1] = {0}, scales[N + 1] = {0};
    double slopes[model_SLOPES + 1] = {0};
    int pivots[N + 1] = {0};
    for (int iteration = 0; iteration < 200; iteration++) {
        int solved = 1;
        model_loops(m, step);
        for (int i = 0; i < N; i++) solved &= step[i] == 0;
        if (solved) return 1;
        model_loop_slopes(m, slopes);
        memset(m->factors, 0, sizeof m->factors);
        for (int k = 0; k < model_SLOPES; k++) m->factors[model_slope_places[k]] = slopes[k];
        int is_rounding = 1; /* in the terms that cancel in the residuals, whatever step that asks for */
        for (int i = 0; i < N; i++) {
            double terms = 0;
            for (int j = 0; j < N; j++) terms += fabs(m->factors[i*N + j]*m->z[j]);
            is_rounding &= fabs(step[i]) <= 1e-14*terms;
        }
        if (!model_finite(step, N) || !model_factorise(m->factors, pivots, N)) return 0;
        model_substitute(m->factors, pivots, N, step);
        memcpy(from, m->z, sizeof from);
        for (int i = 0; i < N; i++) scales[i] = fmax(fabs(from[i]), fabs(from[i] - step[i])) + 1e-6;
        const double size = model_norm(step, scales, N);
        for (double damping = 1;; damping /= 2) {
            for (int i = 0; i < N; i++) m->z[i] = from[i] - damping*step[i];
            if (size <= 1e-12) return 1;
            model_loops(m, next);
            model_substitute(m->factors, pivots, N, next);
            if (model_norm(next, scales, N) <= (1 - damping/4)*size) break;
            if ((is_rounding && size <= 1e-3) || (size <= 1e-7 && damping < 1e-3)) return 1;
            if (damping < 1e-12) return 0;
        }
    }
    return 0;
}

/* Give every resistance a linear loss so large that the loop is linear, and take it away by steps. */
static int model_newton_by_losses(model_state *m)
{
    double root[model_IMPLICIT + 1], loss = 1e3, decades = 1;
    m->loss = loss;
    const int found = model_newton(m);
    while (found && loss > 1e-24 && decades > 1e-3) {
        memcpy(root, m->z, sizeof root);
        m->loss = loss/pow(10, decades);
        if (model_newton(m)) {
            loss = m->loss;
            decades = fmin(2*decades, 3);
        } else {
            memcpy(m->z, root, sizeof root);
            decades /= 4;
        }
    }
    m->loss = 0;
    return found && model_newton(m);
}

/* Solve the loops: from the last solution, or else from that at the start. */
static const char *model_solve(model_state *m)
{
    double last[model_IMPLICIT + 1];
    memcpy(last, m->z, sizeof last);
    for (int attempt = 0; attempt < 4; attempt++) {
        if (attempt % 2 ? model_newton_by_losses(m) : model_newton(m)) return NULL;
        memcpy(m->z, attempt == 0 || attempt == 3 ? last : model_implicit_values, sizeof last);
    }
    return "no solution of the algebraic loops was found.";
}

/* Bring the switches in the laws and the loops into agreement with the rest. */
static const char *model_settle(model_state *m)
{
    double modes[model_MODES + 1] = {0};
    const char *error = NULL;
    for (int attempt = 0; attempt < model_MODES + 20; attempt++) {
        int changed = 0;
        model_mode_updates(m, modes);
        for (int k = 0; k < model_MODES; k++) {
            const double mode = isfinite(modes[k]) ? modes[k] : 0;
            changed |= mode != m->modes[k];
            m->modes[k] = mode;
        }
        if (attempt && !changed) return error;
        error = model_solve(m);
    }
    return "no position of the switches is consistent.";
}

static double *model_held(model_state *m, int slot)
{
    return slot < model_STATES ? m->x + slot : m->discrete + (slot - model_STATES);
}

static const char *model_fire(model_state *m, const model_rule *rule, const double *values)
{
    if (rule->effect == model_FAILS) return rule->message;
    if (rule->effect == model_WARNS) m->warning = rule->message;
    m->stopped |= rule->effect == model_STOPS;
    for (int k = 0; k < model_ASSIGNMENTS; k++) {
        if (k < rule->first || k >= rule->first + rule->count) continue;
        if (!isfinite(values[k])) return "an event assigns a value that is not finite.";
        *model_held(m, model_targets[k]) = values[k];
    }
    return NULL;
}

/* Fire the rules whose conditions have become true, until none is left. Those of a round read the same values. */
static const char *model_agree(model_state *m)
{
    double conditions[model_CONDITIONS + 1] = {0}, values[model_ASSIGNMENTS + 1] = {0};
    for (int pass = 0; pass < 1000; pass++) {
        const char *error = model_settle(m);
        int fired = 0;
        model_conditions(m, conditions);
        model_assigned(m, values);
        for (int k = 0; k < model_CONDITIONS && !error; k++) {
            if (conditions[k] > 0.5 && !m->were_true[k]) {
                error = model_fire(m, model_rules + k, values);
                fired = 1;
            }
            m->were_true[k] = conditions[k] > 0.5;
        }
        if (error || !fired) return error;
    }
    return "the events undo each other without end.";
}

/* The first time at which one of the functions that are linear in time has passed zero, if that is `before`. */
static double model_next_crossing(model_state *m, double before)
{
    double now[2*model_CLOCKS + 1] = {0}, then[2*model_CLOCKS + 1] = {0};
    const double t = m->t;
    model_clocks(m, now);
    for (int k = 0; k < model_CLOCKS; k++) {
        const double slope = now[model_CLOCKS + k];
        if (!(now[k] >= 0 ? slope < 0 : slope > 0)) continue;
        m->t = t - now[k]/slope;
        for (double nudge = model_instant(m->t)/8; m->t < before; m->t += nudge, nudge *= 2) {
            model_clocks(m, then);
            if ((then[k] >= 0) != (now[k] >= 0)) before = m->t;
        }
    }
    m->t = t;
    return before;
}

/* That of the fastest periodic function in the laws, or INFINITY. */
static double model_period(const model_state *m)
{
    double paces[model_PACES + 1] = {0}, fastest = 0;
    model_paces(m, paces);
    for (int k = 0; k < model_PACES; k++)
        if (isfinite(paces[k])) fastest = fmax(fastest, fabs(paces[k]));
    return fastest > 0 ? 6.283185307179586/fastest : INFINITY;
}

/* A solver could step over a short pulse. So it is stopped where the parabola that follows each other function of time
   has its next zero, a little late so as to end past it. The next such time is worked out from there. */
static double model_next_look(const model_state *m)
{
    enum { N = model_CURVES };
    double curves[3*N + 1] = {0}, wait = N > 0 ? model_period(m)/16 : INFINITY;
    model_curves(m, curves);
    for (int k = 0; k < N; k++) {
        const double value = curves[k], slope = curves[N + k], bend = curves[2*N + k]/2;
        const double q = -(slope + copysign(sqrt(slope*slope - 4*bend*value), slope))/2;
        if (value/q > 0) wait = fmin(wait, value/q);
        if (q/bend > 0) wait = fmin(wait, q/bend);
    }
    return m->t + wait + 1e-8*(fabs(m->t) + wait);
}

void model_defaults(model_state *m)
{
    memset(m, 0, sizeof *m);
    memcpy(m->x, model_state_values, sizeof m->x);
    memcpy(m->z, model_implicit_values, sizeof m->z);
    memcpy(m->u, model_input_values, sizeof m->u);
    memcpy(m->p, model_parameter_values, sizeof m->p);
    memcpy(m->discrete, model_discrete_values, sizeof m->discrete);
    m->next_time = INFINITY;
}

/* A start value may rest on a computed variable, so they are found by passes. */
const char *model_start(model_state *m)
{
    double starts[model_STATES + model_DISCRETE + 1] = {0}, periods[model_SAMPLERS + 1] = {0};
    model_periods(m, periods);
    for (int k = 0; k < model_SAMPLERS; k++) {
        if (!(periods[k] > 0)) return "the period of a sampler is not above 0.";
        m->samples[k] = ceil((m->t - model_instant(m->t))/periods[k]);
    }
    memset(m->were_true, 0, sizeof m->were_true);
    m->stopped = 0;
    for (int pass = 0; pass < 100; pass++) {
        const char *error = model_settle(m);
        int moved = 0;
        model_starts(m, starts);
        if (!model_finite(starts, model_STATES + model_DISCRETE)) return "a start value is not finite.";
        for (int k = 0; k < model_STATES + model_DISCRETE; k++) {
            if (k < model_STATES && m->kept[k]) continue;
            moved |= fabs(*model_held(m, k) - starts[k]) > 1e-12*fabs(starts[k]);
            *model_held(m, k) = starts[k];
        }
        if (!moved) return error;
    }
    return "the start values feed back on themselves and do not settle.";
}

const char *model_update(model_state *m)
{
    double periods[model_SAMPLERS + 1] = {0}, values[model_ASSIGNMENTS + 1] = {0}, next = INFINITY;
    const double now = m->t + model_instant(m->t);
    const char *error = model_agree(m);
    model_periods(m, periods);
    for (int k = 0; k < model_SAMPLERS && !error; k++) {
        if (m->samples[k]*periods[k] <= now) {
            m->samples[k] = fmax(m->samples[k], floor(now/periods[k])) + 1;
            model_assigned(m, values);
            error = model_fire(m, model_rules + model_CONDITIONS + k, values);
            if (!error) error = model_agree(m);
        }
        next = fmin(next, m->samples[k]*periods[k]);
    }
    m->next_time = model_next_crossing(m, fmin(next, model_next_look(m)));
    return error;
}

const char *model_derivatives(model_state *m, double *dx)
{
    const char *error = model_settle(m);
    model_rates(m, dx);
    return error || model_finite(dx, model_STATES) ? error : "a derivative is not finite.";
}

const char *model_outputs(model_state *m, double *y)
{
    const char *error = model_settle(m);
    model_readings(m, y);
    return error || model_finite(y, model_OUTPUTS) ? error : "an output is not finite.";
}
