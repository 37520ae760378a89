#define TG_BUILD sizes
#include "printed_sizes.hpp"

#include <algorithm>

#include "../core/linalg/ldl.hpp"
#include "../core/sqp/workspace.hpp"
#include "../cpu/cached_cholesky.hpp"

namespace turbompc {
namespace {

using namespace sizes;

// All that a layout asks of a Team.
template <int Span, bool KeepsWorkspace>
struct Measuring {
  using Real = double;
  using Vec = double;
  static constexpr int kSpan = Span;
  static constexpr bool kKeepsWorkspace = KeepsWorkspace;
};

template <class Team, template <class> class LinearSolver>
std::array<std::ptrdiff_t, 3> measure(const Nlp& nlp) {
  Arena<Team> for_factors{nullptr}, for_qp{nullptr}, for_sqp{nullptr};
  QpSolver<Team, LinearSolver> qp_solver(nlp.shape, nlp.settings, nullptr, for_qp, for_factors);
  struct {
  } no_functions;
  Context<Team, decltype(no_functions), LinearSolver>({}, nlp, no_functions, qp_solver, for_sqp);
  return {for_factors.used, for_qp.used, for_sqp.used};
}

template <int Span>
std::ptrdiff_t embedded_size(const Nlp& nlp) {
  const auto pieces = measure<Measuring<Span, true>, CachedCholesky>(nlp);
  return pieces[0] + pieces[1] + pieces[2];
}

}  // namespace

std::array<std::ptrdiff_t, 2> embedded_sizes(const Nlp& nlp) {
  const auto scalar = embedded_size<1>(nlp);
  return {scalar,
          std::max({scalar, embedded_size<2>(nlp), embedded_size<4>(nlp), embedded_size<8>(nlp)})};
}

std::array<std::ptrdiff_t, 3> block_sizes(const Nlp& nlp) {
  return measure<Measuring<1, false>, Ldl>(nlp);
}

}  // namespace turbompc
