// A problem with a quadratic cost and affine constraints is its own QP, expanded about zero.
#pragma once

#include "state.hpp"

namespace turbompc::TG_BUILD {

// One whole attempt.
TG_ON_CONTEXT TG_FN void solve_linear_quadratic(C& c, State<typename C::Vec>& state) {
  const Mask running = state.running;
  const Mask cold = !state.usable && state.iterations == 0.0 && everywhere_if<Vec>(c.nlp.guessed);
  QpRequest<Vec> request{};
  request.wanted = one_where<Vec>(running);
  request.cold_start = one_where<Vec>(cold);
  request.deadline = state.deadline;
  const Info<Vec> info = solve_qp(c, own_rows(c), request);
  c.copy_where(running, c.point, {c.vecs(c.qp.x), c.vecs(c.qp.y)});
  c.evaluate(sqp::kCostAndValues, c.point, c.at_trial);

  Outcome<Vec> outcome{};
  const Mask defined = finite(c.sum(c.at_base.stage_costs, c.cost_count));
  outcome.status = defined ? info.status : splat<Vec>(double{kNonFinite});
  outcome.primal = info.reported_primal() * c.nlp.largest_row_scale;
  outcome.dual = info.dual;
  // A QP that the default number of iterations does not solve will not be solved by more.
  const Mask stalled =
      everywhere_if<Vec>(c.options.default_qp_iterations) && !out_of_time(c, state);
  outcome.stall = double{sqp::kScales} * one_where<Vec>(stalled);
  outcome.cost = c.sum(c.at_trial.stage_costs, c.cost_count) +
                 penalty_of_slacks(c, own_rows(c), c.at_trial.rows, c.point.y);
  const Mask curved_down = info.regularisation > rules::regularisation::kRounding;
  outcome.saddle = one_where<Vec>(everywhere_if<Vec>(c.tests_curvature()) && curved_down &&
                                  outcome.status == double{kSolved});
  take_where<Vec>(running, state.outcome, outcome);
  if (c.options.trace) {
    const Vec one = splat<Vec>(1.0);
    record(c, state,
           {outcome.cost, outcome.primal, outcome.dual, one, info.regularisation, info.iterations,
            one, Vec{}});
  }
  state.iterations += one_where<Vec>(running);
  state.qp_iterations += running ? info.iterations : Vec{};
}

}  // namespace turbompc::TG_BUILD
