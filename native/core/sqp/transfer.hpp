// Moves a problem's arrays between the caller and the workspace.
#pragma once

#include "workspace.hpp"

namespace turbompc::TG_BUILD {

TG_ON_CONTEXT TG_FN void load_flags(C& c, MaskOf<typename C::Vec>& usable,
                                    MaskOf<typename C::Vec>& converged) {
  c.team.load(c.numbers, sqp::kFlagCount, sqp::kFlags, 1, sqp::kFlagCount);
  usable = splat<Vec>(c.numbers[sqp::kUsable]) != 0.0;
  converged = splat<Vec>(c.numbers[sqp::kConverged]) != 0.0;
  c.team.barrier();
}

TG_ON_CONTEXT TG_FN void load_inequalities(C& c, typename C::Vec* target, int given) {
  const int count = c.qp.nodes * c.qp.inequalities;
  c.team.load(c.reals(target), count, given, 1, count);
}

TG_ON_CONTEXT TG_FN void load_bounds(C& c) {
  load_inequalities(c, c.lower, sqp::kLowerBounds);
  load_inequalities(c, c.upper, sqp::kUpperBounds);
  load_inequalities(c, c.inverse_weight, sqp::kInverseWeights);
  if (c.qp.priced()) load_inequalities(c, c.price, sqp::kPrices);
}

// Zero if there is none.
TG_ON_CONTEXT TG_FN void load_guess(C& c, Point<typename C::Vec> target) {
  const Shape& shape = c.nlp.shape;
  if (C::Team::kSpan > 1 || !c.nlp.guessed) c.fill(target.y, c.row_count, 0.0);
  if (!c.nlp.guessed) return c.fill(target.z, c.variable_count, 0.0);
  const int costates = shape.horizon * shape.states;
  c.team.load(c.reals(target.z), c.qp.width, sqp::kGuess, c.qp.nodes, shape.variables);
  c.team.load(c.reals(target.y), costates, sqp::kGuessedCostates, 1, costates);
  load_inequalities(c, target.y + c.dynamics_count, sqp::kGuessedMultipliers);
}

// The known entries of stage 0, and zero for the rest of it. They hold until the next QP.
TG_ON_CONTEXT TG_FN const Vec* load_known(C& c) {
  c.fill(c.vecs(c.qp.spare), c.qp.chunks, 0.0);
  c.team.load(c.qp.spare, c.nlp.known, sqp::kKnown, 1, c.nlp.known);
  return c.vecs(c.qp.spare);
}

TG_ON_CONTEXT TG_FN void store_vector(const C& c, sqp::Found found, const typename C::Real* source,
                                      int size) {
  c.team.store(found, source, size, 1, size);
}

TG_ON_CONTEXT TG_FN void store_point(const C& c, Point<typename C::Vec> point) {
  const auto& qp = c.qp;
  c.team.store(sqp::kPlan, c.reals(point.z), qp.width, qp.nodes, qp.shape.variables);
  store_vector(c, sqp::kFoundCostates, c.reals(point.y), qp.shape.horizon * qp.shape.states);
  store_vector(c, sqp::kFoundMultipliers, c.reals(point.y + c.dynamics_count),
               qp.nodes * qp.inequalities);
}

}  // namespace turbompc::TG_BUILD
