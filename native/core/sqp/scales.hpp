// The sizes that a step, a violation and the cost are measured in, read from the iterates.
//
// Those of the variables and the rows are in the workspace. They only grow.
#pragma once

#include <cmath>

#include "rows.hpp"

namespace turbompc::TG_BUILD {

template <class Vec>
struct CostScales {
  Vec typical;   // its change over a unit step of one variable, or zero if no scale is known yet
  Vec steepest;  // and the largest such change
};

template <class V>
TG_INLINE V finite_size(V v) {
  return finite(v) ? absolute(v) : V{};
}

// The largest finite size that Vec j of `entry` has at any stage.
template <class C, class Entry, class Vec = typename C::Vec>
TG_INLINE Vec largest_over_stages(const C& c, int j, Entry entry) {
  Vec found{};
  for (int i = j; i < c.variable_count; i += c.qp.chunks) {
    found = larger(found, finite_size(entry(i)));
  }
  return found;
}

TG_ON_CONTEXT TG_FN void grow_variable_sizes(C& c, MaskOf<typename C::Vec> which,
                                             MaskOf<typename C::Vec> known) {
  const Shape& shape = c.nlp.shape;
  // A state that a guess holds still will move about as far as its defects add up to.
  Real* const drift = c.qp.spare;
  c.team.for_each(c.qp.width, [&](int j) {
    Real total{};
    for (int t = 0; j < shape.states && t < shape.horizon; ++t) {
      total += c.qp.offsets[t * shape.states + j];
    }
    drift[j] = absolute(total);
  });
  c.team.for_each(c.qp.chunks, [&](int j) {
    const Vec before = known ? c.sizes[j] : Vec{};
    Vec size = largest_over_stages(c, j, [&](int i) { return c.point.z[i]; });
    size = known ? size : maximum(size, c.vecs(drift)[j]);
    size = size == 0.0 && before == 0.0 ? splat<Vec>(1.0) : size;
    // A control is likely to use the room between its bounds. A state's are often far off.
    const Mask bounded = c.is_control[j] != 0.0 && finite(c.room[j]);
    size = bounded ? rules::scale::kLoosestBound * larger(size, 1.0) : size;
    size = smaller(larger(size, rules::scale::kLeast), c.room[j]);
    c.sizes[j] = which ? maximum(before, size) : c.sizes[j];
  });
}

// How far a unit step moves each row.
TG_ON_CONTEXT TG_FN void grow_row_sizes(C& c, MaskOf<typename C::Vec> which,
                                        MaskOf<typename C::Vec> known) {
  const Shape& shape = c.nlp.shape;
  const auto& qp = c.qp;
  const Real* sizes = c.reals(c.sizes);
  const Real* bounded = c.reals(bounded_values(c, c.at_base.rows));
  Real* const found = qp.row_work;
  c.team.for_each(qp.inequalities, [&](int i) {
    if (i >= shape.general) {
      found[i] = sizes[qp.bounded[i - shape.general]];
      return;
    }
    Real size{};
    for (int j = 0; j < shape.variables; ++j) {
      Real slope{};
      for (int t = 0; t < qp.general.count; ++t) {
        slope = larger(slope, finite_size(qp.general[t][i * qp.width + j]));
      }
      size = maximum(size, slope * sizes[j]);
    }
    for (int row = i; row < qp.nodes * qp.inequalities; row += qp.inequalities) {
      const Inequality<Real> bounds{c.reals(c.lower)[row], c.reals(c.upper)[row],
                                    c.reals(c.inverse_weight)[row], Real{}};
      size = larger(size, bounds.hard() ? finite_size(bounds.violation(bounded[row])) : Real{});
    }
    found[i] = size;
  });
  total_cones(c, c.vecs(found), 1);
  const auto chosen = c.for_reals(which), kept = c.for_reals(known);
  c.team.for_each(qp.inequalities, [&](int i) {
    Real& size = c.reals(c.row_sizes)[i];
    size = chosen ? maximum(kept ? size : Real{}, found[i]) : size;
  });
}

TG_ON_CONTEXT TG_FN void spread_inverse_sizes(C& c) {
  const auto spread = [&](Vec* target, const Vec* sizes, int stages, int count) {
    Real* const inverses = c.reals(target);
    c.team.for_each(count, [&](int i) {
      const Real size = c.reals(sizes)[i];
      inverses[i] = 1.0 / (size > 0.0 ? size : splat<Real>(1.0));
    });
    c.team.for_each(stages - 1, count,
                    [&](int t, int i) { inverses[(t + 1) * count + i] = inverses[i]; });
  };
  spread(c.inverse_sizes, c.sizes, c.nlp.shape.horizon, c.nlp.shape.states);
  spread(c.inverse_sizes + c.dynamics_count, c.row_sizes, c.qp.nodes, c.qp.inequalities);
}

TG_ON_CONTEXT TG_FN CostScales<Vec> find_cost_scales(C& c) {
  const auto& team = c.team;
  const Vec* curvature = c.iterates() && !c.nlp.quadratic ? c.at_base.curvature : c.first_curvature;
  Vec* const changes = c.vecs(c.qp.spare);
  Vec steepest{}, least = splat<Vec>(kInfinity);
  team.for_each(c.qp.chunks, [&](int j) {
    const auto largest = [&](const Vec* entries) {
      return largest_over_stages(c, j, [&](int i) { return c.on_free(i, entries[i]); });
    };
    const Vec size = c.sizes[j];
    changes[j] = larger(largest(c.at_base.gradient), largest(curvature) * size) * size;
    steepest = larger(steepest, changes[j]);
    least = changes[j] > 0.0 ? smaller(least, changes[j]) : least;
  });
  steepest = team.max(steepest);
  steepest = steepest > 0.0 ? steepest : splat<Vec>(1.0);
  // The geometric mean is at least the least change, so few costs need their logarithms.
  const Mask spread = steepest > rules::scale::kOutlier * -team.max(-least);
  if (!team.any(spread)) return {steepest, steepest};
  Vec logarithms{}, count{};
  team.for_each(c.qp.chunks, [&](int j) {
    logarithms += each_entry(changes[j], [](double x) { return x > 0.0 ? ::log(x) : 0.0; });
    count += one_where<Vec>(changes[j] > 0.0);
  });
  const Vec mean = each_entry(team.sum(logarithms) / larger(team.sum(count), 1.0),
                              [](double x) { return ::exp(x); });
  return {spread ? smaller(steepest, rules::scale::kOutlier * mean) : steepest, steepest};
}

// Takes the linearisation at the base into account.
TG_ON_CONTEXT TG_FN void grow_scales(C& c, MaskOf<typename C::Vec> which,
                                     CostScales<typename C::Vec>& cost) {
  if (!c.team.any(which)) return;
  const Mask known = cost.typical > 0.0;
  grow_variable_sizes(c, which, known);
  grow_row_sizes(c, which, known);
  spread_inverse_sizes(c);
  take_where<Vec>(which, cost, find_cost_scales(c));
}

}  // namespace turbompc::TG_BUILD
