// A block's side of the exchange with cuDSS.
#pragma once

#include "../core/linalg/tridiagonal.hpp"
#include "cudss_plan.hpp"
#include "qp_team.cuh"

namespace turbompc::cuda {

// One problem's place in the batch. cuDSS gets S scaled to a diagonal near one, as its smallest
// pivot is an absolute number.
class Slot {
 public:
  TG_FN Slot(const Exchange& exchange, int problem, Arena<Team>& arena)
      : exchange_(exchange), problem_(problem) {
    const Pattern& pattern = exchange.pattern;
    scale_ = arena.take(pattern.rows());
    scratch_ = arena.take(2 * pattern.n * (pattern.n + pattern.coupled));
  }

  // Makes S the problem's matrix, unless it is not finite, or `test` finds that it is not positive
  // definite. cuDSS cannot say that of one matrix in a uniform batch.
  __device__ bool offer(const Team& team, const Tridiagonal& s, bool test) const {
    team.for_each(s.nodes, s.n, [&](int t, int i) {
      const double size = absolute(s.strip(t)[i][i]);
      scale_[t * s.n + i] = size > 0.0 ? rough_inverse_root(size) : 1.0;
    });
    int& definite = exchange_.definite[problem_];
    const bool was_definite = definite;
    double changes = 0.0;
    for_each_entry(team, s,
                   [&](double& held, double entry) { changes += (held != entry) + entry * 0.0; });
    changes = team.sum(changes);
    if (!finite(changes)) return false;
    if (changes == 0.0 && (was_definite || !test)) return true;
    if (test && !is_positive_definite(team, s, scratch_)) return false;
    for_each_entry(team, s, [](double& held, double entry) { held = entry; });
    team.once([&] {
      definite = test;
      if (changes > 0.0) atomicOr(exchange_.signals, kNewValues);
    });
    return true;
  }

  __device__ void ask(const Team& team, const double* right_side) const {
    const int rows = exchange_.pattern.rows();
    double* target = exchange_.right_sides + problem_ * rows;
    team.for_each(rows, [&](int i) { target[i] = scale_[i] * right_side[i]; });
  }

  __device__ void collect(const Team& team, double* solution) const {
    const int rows = exchange_.pattern.rows();
    const double* source = exchange_.solutions + problem_ * rows;
    team.for_each(rows, [&](int i) { solution[i] = scale_[i] * source[i]; });
  }

 private:
  template <class Body>
  __device__ void for_each_entry(const Team& team, const Tridiagonal& s, Body body) const {
    const Pattern& pattern = exchange_.pattern;
    double* values = exchange_.values + problem_ * pattern.entries();
    team.for_each(pattern.rows(), s.stride(), [&](int row, int j) {
      const int t = row / s.n, i = row - t * s.n;
      if (j < i || j >= pattern.columns(t)) return;
      body(values[pattern.position(t, i, j)], scale_[row] * s.strip(t)[i][j] * scale_[t * s.n + j]);
    });
  }

  Exchange exchange_;
  int problem_;
  double *scale_, *scratch_;
};

}  // namespace turbompc::cuda
