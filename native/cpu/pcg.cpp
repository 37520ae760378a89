#define TG_BUILD pcg
#include "pcg.hpp"

#include "../core/linalg/pcg.hpp"
#include "../core/qp/solve.hpp"
#include "../core/scalar_team.hpp"

namespace turbompc::pcg {
namespace {

using Team = ScalarTeam<OnLane<Alone>>;

}  // namespace

std::size_t workspace_bytes(const Shape& shape, const Settings& settings) {
  return sizeof(double) * workspace_size<Team, Pcg>(shape, settings);
}

void solve_qp(const Shape& shape, const Settings& settings, const std::int32_t* bounded,
              const Lane& lane, void* workspace) {
  solve<Pcg>(Team{{{}, &lane}}, shape, settings, bounded, static_cast<double*>(workspace));
}

std::size_t workspace_bytes(const SystemShape& shape) {
  return sizeof(double) * pcg_workspace_size<Team>(shape);
}

void solve_system(const SystemShape& shape, const System& system, void* workspace) {
  solve_by_pcg(Team{}, shape, system, static_cast<double*>(workspace));
}

}  // namespace turbompc::pcg
