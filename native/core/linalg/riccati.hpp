// The Riccati recursion, for a QP with explicit dynamics and no coupling cost. It finds the step d
// that meets the dynamics exactly and minimises
//   d'(P + diag(diagonal))d / 2 + g'd + sum over the inequalities a of w (a'd)^2 / 2 + pull a'd.
// A control's bound with an infinite weight w instead holds its a'd at `pull`.
//
// It runs from the last stage to the first, so a change at one stage leaves the later ones as they
// are. Stage t's block is the Hessian of the cost to go. Its controls are eliminated from the last,
// each leaving its row up to the diagonal, and then its corner is the Hessian in the states alone.
#pragma once

#include "operators.hpp"
#include "products.hpp"

namespace turbompc::TG_BUILD {

template <class Team>
class Riccati {
 public:
  using Q = Qp<Team>;
  using Real = typename Team::Real;
  using Vec = typename Team::Vec;

  Real* diagonal = nullptr;  // [width]
  bool regularised = false;  // whether any of it may not be zero

  Riccati() = default;

  TG_FN Riccati(const Q& qp, Arena<Team>& arena) {
    const Shape& shape = qp.shape;
    const auto take = [&](int count, auto&... pieces) { ((pieces = arena.take(count)), ...); };
    state_chunks_ = divide_up(shape.states, Team::kSpan);
    take(qp.width, diagonal, ahead_, moves_, zeros_);
    take((shape.general > shape.variables ? shape.general : shape.variables) * qp.width, product_);
    take(qp.nodes * qp.width, inverse_pivots_, slopes_, state_slopes_, defects_);
    blocks_ = arena.stack(qp.nodes, shape.variables * qp.width);
    bound_of_ = reinterpret_cast<int*>(arena.take(shape.variables));
    if (!arena.base) return;
    for (int j = 0; j < qp.width; ++j) zeros_[j] = Real{};
    for (int j = 0; j < shape.variables; ++j) bound_of_[j] = kNone;
    for (int i = 0; i < shape.bounds; ++i) {
      int& row = bound_of_[qp.bounded[i]];
      row = row == kNone && qp.bounded[i] >= shape.states ? shape.general + i : kSeveral;
    }
  }

  // Whether a stage's row is the only bound on a control that is not pinned.
  TG_INLINE bool can_hold(const Q& qp, int t, int row) const {
    if (row < qp.shape.general) return false;
    const int j = qp.bounded[row - qp.shape.general];
    return bound_of_[j] == row && (t > 0 || j >= qp.shape.pinned);
  }

  TG_FN void take_defects(const Team& team, const Q& qp) {
    const int states = qp.shape.states;
    if constexpr (Team::kSpan > 1) fill(team, defects_, qp.variable_count, 0.0);
    team.for_each(qp.shape.horizon, states,
                  [&](int t, int i) { defects_[t * qp.width + i] = qp.rows[t * states + i]; });
  }

  // Needs the later stages' blocks. A pivot below `least` makes every result NaN.
  TG_FN void factor(const Team& team, const Q& qp, int t, Real least) {
    const Shape& shape = qp.shape;
    const int n = shape.variables, states = shape.states, first = first_free(qp, t);
    const int top = t == 0 ? first : 0, left = top / Team::kSpan;  // the pinned ones never move
    const Block<Real> own = block(qp, t), product{product_, qp.width};
    add_cost_to_go(team, qp, t, top);
    add_weights(team, qp, t, top);

    for (int k = n - 1; k >= first; --k) {
      const Real inverse = inverse_pivot(team, qp, t, k, least);
      Vec* const scaled = Q::vecs(product[k]);
      team.once([&] { inverse_pivots_[t * qp.width + k] = inverse; });
      team.for_each(divide_up(k, Team::kSpan) - left,
                    [&](int j) { scaled[left + j] = -inverse * Q::vecs(own[k])[left + j]; });
      team.for_each(k - first, [&](int offset) {
        const int i = first + offset;
        const Real share = own[k][i];
        for (int j = left; j <= i / Team::kSpan; ++j) Q::vecs(own[i])[j] += share * scaled[j];
      });
    }
    if (t == 0) return;
    multiply<true>(team, own, own, {0, states, 0, state_chunks_}, own.from(states, 0),
                   product.from(states, 0), n - states);
    // Left to itself, the rounding error's antisymmetric part would grow with unstable dynamics.
    team.mirror(own.data, own.stride, states);
  }

  // Zero if the factor lets none of stage t's variables move.
  TG_INLINE Real freedom(const Q& qp, int t) const {
    Real total{};
    for (int k = first_free(qp, t); k < qp.shape.variables; ++k) {
      total += inverse_pivots_[t * qp.width + k];
    }
    return total;
  }

  // The slope of the cost to go at stage t, from those of the later stages.
  TG_FN void pull_back(const Team& team, const Q& qp, int t, Real* gradient, Real* pulls) {
    const Shape& shape = qp.shape;
    const int n = shape.variables, states = shape.states, first = first_free(qp, t);
    const Block<Real> own = block(qp, t);
    const Real *weight = weights(qp, t), *inverse = inverse_pivots_ + t * qp.width;
    Real *const slope = slopes_ + t * qp.width, *const pull = pulls + t * qp.inequalities;
    const int depth = t < shape.horizon ? states : 0;
    if (depth > 0) {
      combine_rows(team, ahead_, state_slopes_ + (t + 1) * qp.width, block(qp, t + 1),
                   defects_ + t * qp.width, states, state_chunks_);
    }
    combine_rows(team, slope, gradient + t * qp.width, {qp.dynamics[depth > 0 ? t : 0], qp.width},
                 ahead_, depth, qp.chunks);
    if (has_general_weights(team, qp, t)) {
      combine_rows(team, slope, slope, {qp.general[t], qp.width}, pull, shape.general, qp.chunks);
    }
    team.for_each(1, [&](int) {
      for (int i = shape.general; i < qp.inequalities; ++i) {
        slope[qp.bounded[i - shape.general]] += weight[i] < kInfinity ? pull[i] : Real{};
      }
      for (int k = n - 1; k >= first; --k) {
        const Real move = moves_[k] = held_move(k, weight, pull) - slope[k] * inverse[k];
        for (int j = first; j < k; ++j) slope[j] += move * own[k][j];
      }
    });
    if (t == 0) return;
    combine_rows(team, state_slopes_ + t * qp.width, slope, own.from(states, 0), moves_ + states,
                 n - states, state_chunks_);
  }

  // Writes the step, and for each inequality its change a'd, or if it is held, its multiplier.
  TG_FN void roll_out(const Team& team, const Q& qp, const Real* pulls, Real* step, Real* results) {
    const Shape& shape = qp.shape;
    const int n = shape.variables, states = shape.states;
    fill(team, step, qp.chunks, 0.0);
    for (int t = 0; t < qp.nodes; ++t) {
      const int first = first_free(qp, t);
      const Block<Real> own = block(qp, t);
      const Real *weight = weights(qp, t), *pull = pulls + t * qp.inequalities;
      const Real *slope = slopes_ + t * qp.width, *inverse = inverse_pivots_ + t * qp.width;
      Real *const d = step + t * qp.width, *const result = results + t * qp.inequalities;
      multiply_rows(team, moves_, zeros_, own.from(first, 0), d, n - first,
                    t > 0 ? state_chunks_ : 0);
      team.for_each(1, [&](int) {
        for (int k = first; k < n; ++k) {
          Real force = slope[k] + moves_[k - first];
          for (int j = first; j < k; ++j) force += own[k][j] * d[j];
          d[k] = held_move(k, weight, pull) - force * inverse[k];
          ahead_[k] = -(force + own[k][k] * d[k]);
        }
        for (int i = shape.general; i < qp.inequalities; ++i) {
          const int j = qp.bounded[i - shape.general];
          result[i] = j < first ? d[j] : (weight[i] < kInfinity ? d[j] : ahead_[j]);
        }
      });
      if (t == shape.horizon) break;
      fill(team, d + qp.width + state_chunks_ * Team::kSpan, qp.chunks - state_chunks_, 0.0);
      multiply_rows(team, d + qp.width, defects_ + t * qp.width, {qp.dynamics[t], qp.width}, d,
                    states, qp.chunks);
    }
    team.for_each(qp.nodes, shape.general,
                  [&](int t, int i) { results[t * qp.inequalities + i] = Real{}; });
    add_products(team, Block<Real>{results, qp.inequalities}, AtStage<Real>{qp.general},
                 Block<Real>{step, qp.width}, qp.nodes, shape.general, qp.chunks);
  }

  // The multipliers of the dynamics are the slopes of the cost to go, after the step.
  TG_FN void find_costates(const Team& team, const Q& qp, Real* step, Real* costates) {
    const int states = qp.shape.states;
    for (int t = 1; t < qp.nodes; ++t) {
      combine_rows(team, ahead_, state_slopes_ + t * qp.width, block(qp, t), step + t * qp.width,
                   states, state_chunks_);
      team.for_each(states, [&](int i) { costates[(t - 1) * states + i] = ahead_[i]; });
    }
  }

 private:
  static constexpr int kNone = -1, kSeveral = -2;

  TG_INLINE static int first_free(const Q& qp, int t) {
    return t == 0 ? qp.shape.pinned : qp.shape.states;
  }
  TG_INLINE static const Real* weights(const Q& qp, int t) {
    return qp.weight + qp.first_inequality + t * qp.inequalities;
  }
  TG_INLINE Block<Real> block(const Q& qp, int t) const { return {blocks_[t], qp.width}; }

  TG_INLINE Real held_move(int k, const Real* weight, const Real* pull) const {
    const int row = bound_of_[k];
    return row < 0 ? Real{} : (weight[row] < kInfinity ? Real{} : pull[row]);
  }

  TG_INLINE static bool has_general_weights(const Team& team, const Q& qp, int t) {
    Real total{};
    for (int i = 0; i < qp.shape.general; ++i) total += weights(qp, t)[i];
    return qp.shape.general > 0 && team.any(splat<Vec>(total) != 0.0);
  }

  // The stage's block becomes its Hessian plus F' P F, from row and column `top` on. F is its
  // dynamics, and P the next stage's corner.
  TG_INLINE void add_cost_to_go(const Team& team, const Qp<Team>& qp, int t, int top) {
    const int n = qp.shape.variables, depth = t < qp.shape.horizon ? qp.shape.states : 0;
    const Block<Real> own = block(qp, t), hessian{qp.hessian_at(t), qp.width};
    const Block<Real> dynamics{qp.dynamics[depth > 0 ? t : 0], qp.width};
    const Block<Real> product{product_, qp.width}, none{nullptr, 0};
    const Window of_product{0, depth, top / Team::kSpan, qp.chunks};
    const Window of_block{top, n, of_product.left, qp.chunks};
    if (depth == 0) return multiply<true>(team, own, hessian, of_block, own, own, 0);
    const Block<Real> corner = block(qp, t + 1);
    if constexpr (Team::kSpan == 1) {
      if (const Nonzeros pattern = qp.dynamics_pattern; pattern.words) {
        multiply<false>(team, product, none, of_product, corner, dynamics, pattern);
        return multiply<true>(team, own, hessian, of_block, product, dynamics, pattern);
      }
    }
    multiply<false>(team, product, none, of_product, corner, dynamics, depth);
    multiply<true>(team, own, hessian, of_block, dynamics, product, depth);
  }

  TG_INLINE void add_weights(const Team& team, const Q& qp, int t, int top) {
    const Shape& shape = qp.shape;
    const Block<Real> own = block(qp, t);
    const Real* weight = weights(qp, t);
    if (has_general_weights(team, qp, t)) {
      const Block<Real> general{qp.general[t], qp.width}, weighted{product_, qp.width};
      team.for_each(shape.general, qp.chunks, [&](int i, int j) {
        Q::vecs(weighted[i])[j] = weight[i] * Q::vecs(general[i])[j];
      });
      multiply<true>(team, own, own, {top, shape.variables, top / Team::kSpan, qp.chunks}, general,
                     weighted, shape.general);
    }
    team.for_each(1, [&](int) {
      for (int j = top; j < shape.variables && regularised; ++j) own[j][j] += diagonal[j];
      for (int i = shape.general; i < qp.inequalities; ++i) {
        const int j = qp.bounded[i - shape.general];
        if (j >= top) own[j][j] += weight[i] < kInfinity ? weight[i] : Real{};
      }
    });
  }

  // Zero for a variable that is held, or that nothing depends on, such as the last control.
  TG_INLINE Real inverse_pivot(const Team& team, const Q& qp, int t, int k, Real least) const {
    const Real* row = block(qp, t)[k];
    Real inverse = row[k] > least ? 1.0 / row[k] : splat<Real>(kNan);
    if (team.any(splat<Vec>(row[k]) == 0.0)) {
      Real size{};
      for (int j = t == 0 ? qp.shape.pinned : 0; j <= k; ++j) size += absolute(row[j]);
      inverse = size == 0.0 ? Real{} : inverse;
    }
    if (bound_of_[k] < 0) return inverse;
    return weights(qp, t)[bound_of_[k]] < kInfinity ? inverse : Real{};
  }

  int state_chunks_ = 0;
  Stack<Real> blocks_{};
  Real *inverse_pivots_ = nullptr, *slopes_ = nullptr;  // of the variables that are eliminated
  Real *state_slopes_ = nullptr, *defects_ = nullptr;
  Real *product_ = nullptr, *ahead_ = nullptr, *moves_ = nullptr, *zeros_ = nullptr;  // scratch
  int* bound_of_ = nullptr;  // each variable's row, if it is a control with just one
};

}  // namespace turbompc::TG_BUILD
