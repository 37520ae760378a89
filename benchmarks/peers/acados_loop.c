// One lane of problems/kicked.py for acados. With no Python between its solves, its caches stay as
// warm as ours do in a compiled loop.
#include <string.h>

#include "acados_solver_model.h"

enum { N = MODEL_N, NX = MODEL_NX, NU = MODEL_NU, NP = MODEL_NP, LARGEST_FIELD = 1024 };

int plant(const double** arguments, double** results, long long* integers, double* work,
          int memory);

typedef model_solver_capsule Capsule;

// The fields of Lane in acados_problems.py.
typedef struct {
  double *states, *controls, *kicks, *last_control, *parameters;
} Lane;

typedef struct {
  double seconds;  // by acados' own clock, which runs only inside a solve
  int iterations, failures;
} Totals;

static void get(Capsule* c, int stage, const char* field, double* value) {
  ocp_nlp_out_get(c->nlp_config, c->nlp_dims, c->nlp_out, stage, field, value);
}

static void set(Capsule* c, int stage, const char* field, double* value) {
  ocp_nlp_out_set(c->nlp_config, c->nlp_dims, c->nlp_out, stage, field, value);
}

static void shift_field(Capsule* c, const char* field, int first, int last) {
  double value[LARGEST_FIELD];
  for (int t = first; t < last; ++t) {
    get(c, t + 1, field, value);
    set(c, t, field, value);
  }
}

// The first and the last stage have other constraints than the rest, and keep their multipliers.
static void shift(Capsule* c, const Lane* lane) {
  shift_field(c, "x", 0, N);
  shift_field(c, "u", 0, N - 1);
  shift_field(c, "pi", 0, N - 1);
  const char* of_constraints[] = {"lam", "t", "sl", "su"};
  for (int i = 0; i < 4; ++i) shift_field(c, of_constraints[i], 1, N - 1);
  if (lane->last_control) set(c, N - 1, "u", lane->last_control);
}

// An implicit integrator starts from the plan's own differences.
static void guess_slopes(Capsule* c) {
  double here[NX], slope[NX];
  for (int t = 0; t < N; ++t) {
    get(c, t, "x", here);
    get(c, t + 1, "x", slope);
    for (int i = 0; i < NX; ++i) slope[i] -= here[i];
    ocp_nlp_set(c->nlp_config, c->nlp_solver, t, "xdot_guess", slope);
  }
}

static int solve(Capsule* c, const Lane* lane, int step, double* x) {
  ocp_nlp_constraints_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, 0, "lbx", x);
  ocp_nlp_constraints_model_set(c->nlp_config, c->nlp_dims, c->nlp_in, 0, "ubx", x);
  set(c, 0, "x", x);
  for (int t = 0; NP && t <= N; ++t)
    model_acados_update_params(c, t, lane->parameters + (step + t) * NP, NP);
  if (c->nlp_solver_plan->sim_solver_plan[0].sim_solver == IRK) guess_slopes(c);
  return model_acados_solve(c);
}

static void advance(Capsule* c, const double* kick, double* x) {
  double u[NU], planned[NX], next[NX], work[PLANT_WORK + 1];
  get(c, 0, "u", u);
  get(c, 1, "x", planned);
  plant((const double*[]){x, u, planned}, (double*[]){next}, NULL, work, 0);
  for (int i = 0; i < NX; ++i) x[i] = next[i] + kick[i];
}

void set_option(Capsule* c, const char* name, void* value) {
  if (strncmp(name, "dynamics_", strlen("dynamics_")))
    ocp_nlp_solver_opts_set(c->nlp_config, c->nlp_opts, name, value);
  else
    for (int t = 0; t < N; ++t)
      ocp_nlp_solver_opts_set_at_stage(c->nlp_config, c->nlp_opts, t, name, value);
}

// Options decide the size of the solver's memory, so it is made anew after they change.
void apply_options(Capsule* c) {
  ocp_nlp_solver_destroy(c->nlp_solver);
  c->nlp_solver = ocp_nlp_solver_create(c->nlp_config, c->nlp_dims, c->nlp_opts);
  ocp_nlp_precompute(c->nlp_solver, c->nlp_in, c->nlp_out);
}

// Writes the state of each step to `visited`, adds to `totals`, and stops at a failure.
void run_lane(Capsule* c, const Lane* lane, int steps, double* visited, Totals* totals) {
  double x[NX];
  memcpy(x, lane->states, sizeof x);
  model_acados_reset(c, 1);
  for (int t = 0; t <= N; ++t) set(c, t, "x", lane->states + t * NX);
  for (int t = 0; t < N; ++t) set(c, t, "u", lane->controls + t * NU);
  solve(c, lane, 0, x);  // not counted: it finds the first plan's multipliers

  for (int step = 0; step < steps && !totals->failures; ++step) {
    advance(c, lane->kicks + step * NX, x);
    shift(c, lane);
    totals->failures += solve(c, lane, step + 1, x) != ACADOS_SUCCESS;
    if (!totals->failures) memcpy(visited + step * NX, x, sizeof x);

    double seconds;
    int iterations;
    ocp_nlp_get(c->nlp_config, c->nlp_solver, "time_tot", &seconds);
    ocp_nlp_get(c->nlp_config, c->nlp_solver, "sqp_iter", &iterations);
    totals->seconds += seconds;
    totals->iterations += iterations;
  }
}
