// What one SQP iteration leaves to the next, apart from the point, and how a step changes it.
#pragma once

#include "line_search.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct Pace {
  Vec milestone;  // the error when it last halved
  Vec idle;       // iterations since then
  Vec travel;     // how much the recent steps have changed the plan and the objective

  TG_INLINE MaskOf<Vec> slow() const { return idle >= rules::stall::kPatience; }
  TG_INLINE MaskOf<Vec> stalled() const { return slow() && travel < rules::stall::kLeastTravel; }

  TG_INLINE Pace after(const Trial<Vec>& trial, const Forecast<Vec>& forecast) const {
    const auto moved = trial.length > 0.0;
    const auto halved = moved && trial.residuals.error() <= milestone / 2.0;
    const Vec gain = larger(forecast.gain, 0.0) / absolute(forecast.start.objective);
    const Vec way = trial.length * (forecast.size + (finite(gain) ? gain : Vec{}));
    return {halved ? trial.residuals.error() : milestone, halved ? Vec{} : idle + 1.0,
            travel / 2.0 + (moved ? way : Vec{})};
  }
};

template <class Vec>
struct Progress {
  Trial<Vec> trial;  // the last accepted one
  Model<Vec> model;
  Vec radius;  // the bound on a scaled step
  Pace<Vec> pace;
};

TG_ON_CONTEXT TG_INLINE Vec starts_exact(const C& c, MaskOf<typename C::Vec> warm) {
  if (c.options.hessian == sqp::Hessian::kAuto) return one_where<Vec>(warm);
  return splat<Vec>(double(c.options.hessian == sqp::Hessian::kExact));
}

// At the base. A linear cost gives a step no length, so its cold start is regularised and bounded.
// A start that has multipliers comes from a solve, and is trusted with whole steps.
TG_ON_CONTEXT TG_FN Progress<Vec> first_progress(const C& c, MaskOf<typename C::Vec> warm,
                                                 MaskOf<typename C::Vec> linear_cost) {
  const Nlp& nlp = c.nlp;
  const Mask shapeless = !warm && linear_cost && everywhere_if<Vec>(c.searches());
  Mask bounded = shapeless && everywhere_if<Vec>(c.iterates() && !nlp.affine);
  if (c.team.any(bounded)) bounded = bounded && c.largest(c.point.y, c.dynamics_count) == 0.0;
  Progress<Vec> first{};
  first.trial = Trial<Vec>::none();
  first.pace.milestone = splat<Vec>(kInfinity);
  first.model.exact = starts_exact(c, warm);
  first.model.regularisation = rules::regularisation::kFirst * one_where<Vec>(shapeless);
  if (nlp.linear_cost && nlp.shape.bounds > 0) {
    first.model.pull = rules::centring::kFirst * one_where<Vec>(bounded);
  }
  first.radius = bounded ? splat<Vec>(rules::step::kFirstRadius) : splat<Vec>(kInfinity);
  return first;
}

// A restoration has no cost to give its steps a length, so it always keeps a little.
template <class Vec>
TG_INLINE Vec next_regularisation(Vec used, Vec length, MaskOf<Vec> restoring) {
  namespace rule = rules::regularisation;
  const Vec floor =
      restoring ? splat<Vec>(rule::kLeastInRestoration) : splat<Vec>(rule::kLeastRaised);
  const Vec raised = smaller(larger(rule::kIncrease * used, floor), rule::kLargest);
  const Vec third = used / rule::kDecrease;
  const Vec lowered = restoring ? larger(third, floor) : (used > rule::kLeast ? third : Vec{});
  return length < rules::step::kShort ? raised : lowered;
}

// `trial` is the point that the line search accepted, or else the base.
TG_ON_CONTEXT TG_FN Progress<Vec> progress_after(const C& c,
                                                 const Progress<typename C::Vec>& before,
                                                 const Subproblem<typename C::Vec>& sub,
                                                 const Forecast<typename C::Vec>& forecast,
                                                 const Trial<typename C::Vec>& trial) {
  // Without regularisation, a step that only its bound has cut short is no reason for any.
  const Mask bounded =
      trial.length >= forecast.longest_step(before.radius) && sub.info.regularisation == 0.0;
  const Vec length = bounded || everywhere_if<Vec>(!c.searches()) ? splat<Vec>(1.0) : trial.length;
  Model<Vec> model = sub.model;
  model.regularisation = next_regularisation(sub.info.regularisation, length, sub.restoring);
  if (c.options.hessian == sqp::Hessian::kAuto) {
    const Vec error = trial.residuals.distance(), last = before.trial.residuals.distance();
    const Mask due =
        error > last / rules::hessian::kGoodRate || error <= rules::hessian::kNearlySolved;
    model.exact = due ? splat<Vec>(1.0) : model.exact;
  }
  const Vec limit = model.regularisation;
  const Vec faded = limit < rules::centring::kLeast ? Vec{} : smaller(model.pull, limit);
  model.pull = sub.restoring ? model.pull : faded;
  model.spent = Vec{};
  return {trial, model, next_radius(before.radius, forecast, trial.length),
          before.pace.after(trial, forecast)};
}

// Starts or ends a restoration. Returns where it did: those problems lose their multipliers.
TG_ON_CONTEXT TG_FN Mask change_phase(const C& c, Progress<typename C::Vec>& now,
                                      const Subproblem<typename C::Vec>& sub,
                                      const Forecast<typename C::Vec>& forecast) {
  namespace restoration = rules::restoration;
  Trial<Vec>& trial = now.trial;
  const Mask cut_short = trial.length <= (c.searches() ? restoration::kBlocked : 0.0);
  const Mask enters =
      !sub.restoring && (sub.infeasible() || (cut_short && trial.violation > c.feasible()));
  const Mask restored =
      sub.restoring && (trial.infeasibility <= sub.model.goal || trial.violation <= c.feasible());
  // The gain falls as the regularisation rises, so that is made up for.
  const Vec damping = larger(sub.info.regularisation / rules::regularisation::kRounding, 1.0);
  const Mask stationary =
      absolute(forecast.gain) * damping <= restoration::kStationary * forecast.start.objective;
  const Mask spent = sub.restoring && !restored && (stationary || now.pace.stalled());
  const Mask changes = enters || restored || spent;
  if (!c.team.any(changes)) return changes;

  Model<Vec> model = now.model;
  const Vec first = larger(restoration::kFirstRegularisation * smaller(trial.infeasibility, 1.0),
                           rules::regularisation::kLeastInRestoration);
  if (c.options.hessian == sqp::Hessian::kAuto)
    model.exact = enters ? splat<Vec>(1.0) : model.exact;
  model.regularisation = enters ? first : rules::regularisation::kFirst * one_where<Vec>(restored);
  model.restoring = one_where<Vec>(enters);
  model.spent = one_where<Vec>(spent);
  model.goal = restoration::kGoal * minimum(trial.infeasibility, trial.width);
  take_where<Vec>(changes, now.model, model);
  if (c.searches())
    trial.width = restored ? narrowed(trial.width, trial.infeasibility) : trial.width;
  now.radius = changes ? splat<Vec>(rules::step::kFirstRadius) : now.radius;
  return changes;
}

}  // namespace turbompc::TG_BUILD
