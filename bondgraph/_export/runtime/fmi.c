/* The functions of FMI 3.0, for model exchange and co-simulation. */

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "fmi3Functions.h"

typedef enum {
    model_INSTANTIATED, model_INITIALIZING, model_AT_EVENT, model_CONTINUOUS, model_STEPPING, model_TERMINATED
} model_phase;

/* All that fmi3GetFMUState saves. */
typedef struct {
    model_phase phase;
    model_state state;
    double step, sides[model_INDICATORS + 1];
} model_snapshot;

typedef struct {
    model_snapshot now;
    model_solver *solver; /* in co-simulation only */
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
    int may_return_early;
    int is_read; /* `values` is up to date */
    model_state ahead;
    double values[model_REFERENCES];
} model_instance;

static fmi3Status model_say(const model_instance *self, fmi3Status status, const char *form, ...)
{
    char message[1024];
    va_list arguments;
    va_start(arguments, form);
    vsnprintf(message, sizeof message, form, arguments);
    va_end(arguments);
    if (self && self->log)
        self->log(self->environment, status, status == fmi3Error ? "logStatusError" : "logStatusWarning", message);
    return status;
}

static fmi3Status model_outcome(model_instance *self, const char *error)
{
    model_state *m = &self->now.state;
    const char *warning = m->warning;
    m->warning = NULL;
    if (warning) model_say(self, fmi3Warning, "By t = %g s %s", m->t, warning);
    if (error) return model_say(self, fmi3Error, "At t = %g s %s", m->t, error);
    return warning ? fmi3Warning : fmi3OK;
}

/* The instance and its state, in a function that is allowed only in some phases. */
#define model_IN(phase) (1 << model_##phase)
#define model_ANY_PHASE (~0)
#define model_ENTER(phases) \
    model_instance *self = (model_instance *)instance; \
    if (!self) return fmi3Error; \
    model_state *m = &self->now.state; \
    (void)m; \
    if (!((phases) & 1 << self->now.phase)) return model_say(self, fmi3Error, "%s is not allowed now.", __func__)
#define model_CHECK_COUNT(given, wanted) \
    if ((given) != (size_t)(wanted)) return model_say(self, fmi3Error, "%s got the wrong number of values.", __func__)

/* An importer must see a change of sign even from a start on zero, so no indicator is ever zero. */
static void model_signed_indicators(const model_state *m, double *values)
{
    model_indicators(m, values);
    for (int k = 0; k < model_INDICATORS; k++) values[k] = values[k] < 0 ? values[k] - 1e-100 : fmax(values[k], 1e-100);
}

/* Work out every variable. Where events are still to come at this instant, they are fired on a copy. */
static const char *model_read(model_instance *self)
{
    model_state *m = &self->now.state;
    const char *error = NULL;
    if (self->is_read) return NULL;
    if (self->now.phase == model_CONTINUOUS) {
        error = model_solve(m);
    } else {
        self->ahead = *m;
        m = &self->ahead;
        if (self->now.phase <= model_INITIALIZING) error = model_start(m);
        if (!error) error = self->solver ? model_handle_events(m) : model_settle(m);
    }
    memcpy(self->values + model_FIRST_STATE, m->x, model_STATES*sizeof(double));
    model_rates(m, self->values + model_FIRST_RATE);
    memcpy(self->values + model_FIRST_DISCRETE, m->discrete, model_DISCRETE*sizeof(double));
    model_variables(m, self->values + model_FIRST_COMPUTED);
    model_signed_indicators(m, self->values + model_FIRST_INDICATOR);
    self->is_read = !error;
    return error;
}

/* Where the time, an input or a parameter is kept; NULL for the rest. */
static double *model_given(model_state *m, fmi3ValueReference reference)
{
    if (reference >= model_FIRST_STATE) return NULL;
    if (reference >= model_FIRST_PARAMETER) return m->p + (reference - model_FIRST_PARAMETER);
    return reference ? m->u + (reference - model_FIRST_INPUT) : &m->t;
}

static fmi3Instance model_instantiate(
    fmi3String token, int steps, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log)
{
    model_instance *self = (model_instance *)calloc(1, sizeof *self);
    if (!self) return NULL;
    self->environment = environment;
    self->log = log;
    if (!token || strcmp(token, model_token)) {
        model_say(self, fmi3Error, "The instantiation token is not that of this binary.");
    } else if (steps && !(self->solver = (model_solver *)calloc(1, sizeof *self->solver))) {
        model_say(self, fmi3Error, "There is not enough memory for the solver.");
    } else {
        fmi3Reset(self);
        return self;
    }
    free(self);
    return NULL;
}

/* The standard fixes the arguments, and many are of no use here. */
#if defined __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

const char *fmi3GetVersion(void)
{
    return fmi3Version;
}

fmi3Status fmi3SetDebugLogging(fmi3Instance instance, fmi3Boolean on, size_t count, const fmi3String categories[])
{
    return fmi3OK;
}

fmi3Instance fmi3InstantiateModelExchange(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback log)
{
    return model_instantiate(token, 0, environment, log);
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3Boolean uses_event_mode, fmi3Boolean may_return_early, const fmi3ValueReference intermediate[], size_t count,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update)
{
    if (uses_event_mode) {
        if (log) log(environment, fmi3Error, "logStatusError", "This unit handles its own events in co-simulation.");
        return NULL;
    }
    model_instance *self = (model_instance *)model_instantiate(token, 1, environment, log);
    if (self) self->may_return_early = may_return_early;
    return self;
}

void fmi3FreeInstance(fmi3Instance instance)
{
    if (instance) free(((model_instance *)instance)->solver);
    free(instance);
}

fmi3Status fmi3Reset(fmi3Instance instance)
{
    model_ENTER(model_ANY_PHASE);
    model_defaults(m);
    self->now.phase = model_INSTANTIATED;
    self->now.step = INFINITY;
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3EnterInitializationMode(
    fmi3Instance instance, fmi3Boolean has_tolerance, fmi3Float64 tolerance, fmi3Float64 start, fmi3Boolean has_stop,
    fmi3Float64 stop)
{
    model_ENTER(model_IN(INSTANTIATED));
    if (self->solver)
        self->solver->tolerance = has_tolerance && tolerance > 0 ? fmax(tolerance, 1e-12) : model_tolerance;
    m->t = start;
    self->now.phase = model_INITIALIZING;
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance)
{
    model_ENTER(model_IN(INITIALIZING));
    self->now.phase = self->solver ? model_STEPPING : model_AT_EVENT;
    self->is_read = 0;
    return model_outcome(self, model_start(m));
}

fmi3Status fmi3Terminate(fmi3Instance instance)
{
    model_ENTER(model_IN(AT_EVENT) | model_IN(CONTINUOUS) | model_IN(STEPPING));
    self->now.phase = model_TERMINATED;
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(
    fmi3Instance instance, const fmi3ValueReference references[], size_t count, fmi3Float64 values[], size_t size)
{
    model_ENTER(model_ANY_PHASE);
    model_CHECK_COUNT(size, count);
    for (size_t k = 0; k < count; k++) {
        const fmi3ValueReference reference = references[k];
        if (reference >= model_REFERENCES) return model_say(self, fmi3Error, "There is no variable %u.", reference);
        const double *given = model_given(m, reference);
        const char *error = given ? NULL : model_read(self);
        if (error) return model_outcome(self, error);
        values[k] = given ? *given : self->values[reference];
        if (!isfinite(values[k]))
            return model_say(self, fmi3Error, "At t = %g s '%s' is not finite.", m->t, model_names[reference]);
    }
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(
    fmi3Instance instance, const fmi3ValueReference references[], size_t count, const fmi3Float64 values[], size_t size)
{
    model_ENTER(~model_IN(TERMINATED));
    model_CHECK_COUNT(size, count);
    const int starting = self->now.phase <= model_INITIALIZING;
    self->is_read = 0;
    for (size_t k = 0; k < count; k++) {
        const fmi3ValueReference reference = references[k];
        if (reference >= model_REFERENCES) return model_say(self, fmi3Error, "There is no variable %u.", reference);
        const char *name = model_names[reference];
        const int state = (int)reference - model_FIRST_STATE, parameter = (int)reference - model_FIRST_PARAMETER;
        if (!reference || state >= model_STATES) return model_say(self, fmi3Error, "'%s' cannot be set.", name);
        if (!isfinite(values[k])) return model_say(self, fmi3Error, "'%s' must be a finite number.", name);
        if (!starting && (state >= 0 ? self->solver != NULL : parameter >= 0 && parameter < model_FIXED))
            return model_say(self, fmi3Error, "'%s' can be set only before the run starts.", name);
        if (state >= 0) {
            /* Some importers set every start value. Only a changed one overrides what the parameters give. */
            m->kept[state] = values[k] != model_state_values[state];
            m->x[state] = values[k];
        } else if (parameter >= 0 && (values[k] < model_least[parameter] || values[k] > model_most[parameter])) {
            return model_say(self, fmi3Error, "'%s' cannot be %g: that is outside its bounds.", name, values[k]);
        } else {
            *model_given(m, reference) = values[k];
        }
    }
    return fmi3OK;
}

fmi3Status fmi3GetFMUState(fmi3Instance instance, fmi3FMUState *saved)
{
    model_ENTER(model_ANY_PHASE);
    if (!*saved && !(*saved = malloc(sizeof self->now)))
        return model_say(self, fmi3Error, "There is not enough memory.");
    *(model_snapshot *)*saved = self->now;
    return fmi3OK;
}

fmi3Status fmi3SetFMUState(fmi3Instance instance, fmi3FMUState saved)
{
    model_ENTER(model_ANY_PHASE);
    if (!saved) return model_say(self, fmi3Error, "There is no state to go back to.");
    self->now = *(model_snapshot *)saved;
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3FreeFMUState(fmi3Instance instance, fmi3FMUState *saved)
{
    if (!saved) return fmi3OK;
    free(*saved);
    *saved = NULL;
    return fmi3OK;
}

/* Model exchange */

fmi3Status fmi3EnterEventMode(fmi3Instance instance)
{
    model_ENTER(model_IN(CONTINUOUS) | model_IN(AT_EVENT));
    self->now.phase = model_AT_EVENT;
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3UpdateDiscreteStates(
    fmi3Instance instance, fmi3Boolean *again, fmi3Boolean *terminate, fmi3Boolean *nominals_changed,
    fmi3Boolean *states_changed, fmi3Boolean *has_next_time, fmi3Float64 *next_time)
{
    model_ENTER(model_IN(AT_EVENT));
    double before[model_STATES + 1];
    memcpy(before, m->x, sizeof before);
    const char *error = model_handle_events(m);
    model_indicators(m, self->now.sides);
    self->is_read = 0;
    *again = *nominals_changed = fmi3False;
    *terminate = m->stopped != 0;
    *states_changed = memcmp(before, m->x, sizeof before) != 0;
    *has_next_time = m->next_time < INFINITY;
    *next_time = *has_next_time ? m->next_time : 0;
    return model_outcome(self, error);
}

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance instance)
{
    model_ENTER(model_IN(AT_EVENT));
    self->now.phase = model_CONTINUOUS;
    return fmi3OK;
}

fmi3Status fmi3CompletedIntegratorStep(
    fmi3Instance instance, fmi3Boolean is_final, fmi3Boolean *event, fmi3Boolean *terminate)
{
    model_ENTER(model_IN(CONTINUOUS));
    const char *error = model_solve(m);
    *event = model_crossed(m, self->now.sides) != 0;
    *terminate = fmi3False;
    return model_outcome(self, error);
}

fmi3Status fmi3SetTime(fmi3Instance instance, fmi3Float64 t)
{
    model_ENTER(model_IN(CONTINUOUS) | model_IN(AT_EVENT));
    m->t = t;
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3SetContinuousStates(fmi3Instance instance, const fmi3Float64 x[], size_t count)
{
    model_ENTER(model_IN(CONTINUOUS) | model_IN(AT_EVENT));
    model_CHECK_COUNT(count, model_STATES);
    for (int i = 0; i < model_STATES; i++) m->x[i] = x[i];
    self->is_read = 0;
    return fmi3OK;
}

fmi3Status fmi3GetContinuousStates(fmi3Instance instance, fmi3Float64 x[], size_t count)
{
    model_ENTER(~model_IN(INSTANTIATED));
    model_CHECK_COUNT(count, model_STATES);
    const int starting = self->now.phase == model_INITIALIZING;
    const char *error = starting ? model_read(self) : NULL;
    for (int i = 0; i < model_STATES; i++) x[i] = starting ? self->values[model_FIRST_STATE + i] : m->x[i];
    return model_outcome(self, error);
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance instance, fmi3Float64 dx[], size_t count)
{
    model_ENTER(~model_IN(INSTANTIATED));
    model_CHECK_COUNT(count, model_STATES);
    if (self->now.phase == model_CONTINUOUS) {
        /* The importer may have tried too long a step, and can try a shorter one. */
        const char *failure = model_smooth_rates(m, dx);
        return failure ? model_say(self, fmi3Discard, "At t = %g s %s", m->t, failure) : fmi3OK;
    }
    const char *error = model_read(self);
    for (int i = 0; i < model_STATES; i++) dx[i] = self->values[model_FIRST_RATE + i];
    return model_outcome(self, error);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance instance, fmi3Float64 values[], size_t count)
{
    model_ENTER(~model_IN(INSTANTIATED));
    model_CHECK_COUNT(count, model_INDICATORS);
    const char *error = model_read(self);
    for (int k = 0; k < model_INDICATORS; k++) values[k] = self->values[model_FIRST_INDICATOR + k];
    return model_outcome(self, error);
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance instance, fmi3Float64 nominals[], size_t count)
{
    model_ENTER(model_ANY_PHASE);
    model_CHECK_COUNT(count, model_STATES);
    for (int i = 0; i < model_STATES; i++) nominals[i] = model_sizes[i];
    return fmi3OK;
}

fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance instance, size_t *count)
{
    *count = model_STATES;
    return fmi3OK;
}

fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance instance, size_t *count)
{
    *count = model_INDICATORS;
    return fmi3OK;
}

/* Co-simulation */

fmi3Status fmi3DoStep(
    fmi3Instance instance, fmi3Float64 from, fmi3Float64 length, fmi3Boolean is_final, fmi3Boolean *event,
    fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached)
{
    model_ENTER(model_IN(STEPPING));
    if (!(length >= 0 && isfinite(length)) || !(fabs(from - m->t) <= 1e-6*(fabs(from) + length)))
        return model_say(self, fmi3Error, "A step must go forward from t = %g s, where the last one ended.", m->t);
    self->solver->step = self->now.step;
    const char *error = model_advance(m, self->solver, from + length);
    self->now.step = self->solver->step;
    self->is_read = 0;
    *event = fmi3False;
    *terminate = m->stopped != 0;
    *early = m->stopped && self->may_return_early && m->t < from + length;
    *reached = m->t;
    return model_outcome(self, error);
}

/* What the model description does not offer. All variables are Float64. */

#define model_LACKS(function, ...) \
    fmi3Status function(fmi3Instance instance, __VA_ARGS__) \
    { \
        return model_say((model_instance *)instance, fmi3Error, "This unit does not support %s.", __func__); \
    }
#define model_LACKS_BARE(function) \
    fmi3Status function(fmi3Instance instance) \
    { \
        return model_say((model_instance *)instance, fmi3Error, "This unit does not support %s.", __func__); \
    }
#define model_LACKS_VALUES(function, ...) \
    fmi3Status function(fmi3Instance instance, const fmi3ValueReference references[], size_t count, __VA_ARGS__) \
    { \
        return count ? model_say((model_instance *)instance, fmi3Error, "%s has no variables.", __func__) : fmi3OK; \
    }
#define model_LACKS_TYPE(type) \
    model_LACKS_VALUES(fmi3Get##type, fmi3##type values[], size_t size) \
    model_LACKS_VALUES(fmi3Set##type, const fmi3##type values[], size_t size)
#define model_LACKS_SLOPES(function) \
    model_LACKS_VALUES(function, const fmi3ValueReference knowns[], size_t known, const fmi3Float64 seed[], \
        size_t seeds, fmi3Float64 slopes[], size_t size)

model_LACKS_TYPE(Float32)
model_LACKS_TYPE(Int8)
model_LACKS_TYPE(UInt8)
model_LACKS_TYPE(Int16)
model_LACKS_TYPE(UInt16)
model_LACKS_TYPE(Int32)
model_LACKS_TYPE(UInt32)
model_LACKS_TYPE(Int64)
model_LACKS_TYPE(UInt64)
model_LACKS_TYPE(Boolean)
model_LACKS_TYPE(String)
model_LACKS_VALUES(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t size)
model_LACKS_VALUES(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t size)
model_LACKS_VALUES(fmi3GetClock, fmi3Clock values[])
model_LACKS_VALUES(fmi3SetClock, const fmi3Clock values[])
model_LACKS_VALUES(fmi3GetIntervalDecimal, fmi3Float64 intervals[], fmi3IntervalQualifier qualifiers[])
model_LACKS_VALUES(fmi3GetIntervalFraction, fmi3UInt64 counters[], fmi3UInt64 units[], fmi3IntervalQualifier kinds[])
model_LACKS_VALUES(fmi3GetShiftDecimal, fmi3Float64 shifts[])
model_LACKS_VALUES(fmi3GetShiftFraction, fmi3UInt64 counters[], fmi3UInt64 units[])
model_LACKS_VALUES(fmi3SetIntervalDecimal, const fmi3Float64 intervals[])
model_LACKS_VALUES(fmi3SetIntervalFraction, const fmi3UInt64 counters[], const fmi3UInt64 units[])
model_LACKS_VALUES(fmi3SetShiftDecimal, const fmi3Float64 shifts[])
model_LACKS_VALUES(fmi3SetShiftFraction, const fmi3UInt64 counters[], const fmi3UInt64 units[])
model_LACKS_VALUES(fmi3GetOutputDerivatives, const fmi3Int32 orders[], fmi3Float64 values[], size_t size)
model_LACKS_SLOPES(fmi3GetDirectionalDerivative)
model_LACKS_SLOPES(fmi3GetAdjointDerivative)
model_LACKS(fmi3GetNumberOfVariableDependencies, fmi3ValueReference reference, size_t *count)
model_LACKS(fmi3GetVariableDependencies, fmi3ValueReference reference, size_t elements[], fmi3ValueReference knowns[],
    size_t known_elements[], fmi3DependencyKind kinds[], size_t count)
model_LACKS(fmi3SerializedFMUStateSize, fmi3FMUState saved, size_t *size)
model_LACKS(fmi3SerializeFMUState, fmi3FMUState saved, fmi3Byte bytes[], size_t size)
model_LACKS(fmi3DeserializeFMUState, const fmi3Byte bytes[], size_t size, fmi3FMUState *saved)
model_LACKS(fmi3ActivateModelPartition, fmi3ValueReference reference, fmi3Float64 t)
model_LACKS_BARE(fmi3EnterConfigurationMode)
model_LACKS_BARE(fmi3ExitConfigurationMode)
model_LACKS_BARE(fmi3EvaluateDiscreteStates)
model_LACKS_BARE(fmi3EnterStepMode)

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback log, fmi3ClockUpdateCallback update,
    fmi3LockPreemptionCallback lock, fmi3UnlockPreemptionCallback unlock)
{
    return NULL;
}
