/* One run of the model. It shares nothing with others and allocates nothing. */
typedef struct {
    double t;
    double x[model_STATES + 1];
    double u[model_INPUTS + 1];
    double p[model_PARAMETERS + 1]; /* the parameters, and then the sizes of the faults */
    double discrete[model_DISCRETE + 1];
    double next_time;    /* of the next event that is known ahead, or INFINITY */
    int stopped;         /* an event has ended the run */
    const char *warning; /* the latest, or NULL */

    /* The rest is the model's own. */
    double z[model_IMPLICIT + 1], modes[model_MODES + 1], samples[model_SAMPLERS + 1], loss;
    char kept[model_STATES + 1], were_true[model_CONDITIONS + 1];
    double factors[model_IMPLICIT*model_IMPLICIT + 1];
} model_state;

/* The names of the entries of x, u, p, discrete and y, in UTF-8. Each list ends with NULL. */
extern const char *const model_state_names[], *const model_input_names[], *const model_parameter_names[],
    *const model_discrete_names[], *const model_output_names[];

/* Time 0, and the values that the model was exported with. */
void model_defaults(model_state *m);

/* Each of these returns NULL, or else a text that says what went wrong. */

/* Work out the start values afresh from the parameters and the inputs. */
const char *model_start(model_state *m);

/* Fire the events that are due. Call it at the start, and after each step of your integrator. */
const char *model_update(model_state *m);

/* dx/dt and the outputs at t, x, u, p and discrete. */
const char *model_derivatives(model_state *m, double *dx);
const char *model_outputs(model_state *m, double *y);

/* An event makes `count` assignments, from number `first` on. */
typedef struct {
    int first, count;
    enum { model_GOES_ON, model_STOPS, model_WARNS, model_FAILS } effect;
    const char *message;
} model_rule;
