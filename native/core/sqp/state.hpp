// All that a solve carries from one step to the next, apart from the arrays in its workspace.
#pragma once

#include "progress.hpp"

namespace turbompc::TG_BUILD {

// An attempt's result, as it would be if the attempt stopped here.
template <class Vec>
struct Outcome {
  Vec status, primal, dual, stall, cost;
  Vec saddle;  // one if it is solved, with negative curvature
  Vec retry;   // one if it failed in a way that another start may avoid
};

// The attempts so far. attempts.hpp has their rules.
template <class Vec>
struct Series {
  Outcome<Vec> best;
  Vec saddle_cost;
  Vec nudge;   // the number of the next, from 1; or 0 for none
  Vec failed;  // one if an attempt from this saddle neither led back nor found a way down
  Vec attempts;
};

template <class Vec>
struct State {
  using Mask = MaskOf<Vec>;

  Mask running;
  Mask usable, warm;  // the guess, and its multipliers come from a converged solve
  Mask pinned_finite;
  Mask linear_cost;  // at the first point
  Mask evaluated;    // the vectors at the trial point are those of the base's variables
  Vec iterations, qp_iterations, deadline;
  Progress<Vec> progress;
  Outcome<Vec> outcome;
  Series<Vec> series;
  bool has_fixed_matrices;
};

TG_ON_CONTEXT TG_INLINE Mask out_of_time(const C& c, const State<typename C::Vec>& state) {
  return past(c.nlp.settings, state.deadline);
}

TG_ON_CONTEXT TG_FN void record(const C& c, const State<typename C::Vec>& state,
                                const typename C::Vec (&entry)[sqp::kTraceSize]) {
  const double length = c.options.max_iterations;
  const Mask kept = state.running && state.iterations < length;
  for (int i = 0; i < sqp::kTraceSize; ++i) {
    c.team.record(sqp::kTrace, i * length + state.iterations, entry[i], kept);
  }
}

}  // namespace turbompc::TG_BUILD
