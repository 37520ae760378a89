// The numbers that steer SQP. turbompc_gym/solver/nlp/constants.py says where each comes from, and
// a test keeps the two files equal.
#pragma once

#include "../scalar.hpp"

namespace turbompc::TG_BUILD::rules {

namespace funnel {
constexpr double kLeastFirstWidth = 1.0;
constexpr double kFirstWidth = 1.25;
constexpr double kMargin = 0.9;
constexpr double kNarrowing = 0.9;
constexpr double kSwitching = 1e-3;
constexpr double kLagrangianShare = 0.1;
constexpr double kErrorShare = 0.5;
}  // namespace funnel

namespace step {
constexpr double kFirstRadius = 0.3;
constexpr double kGrowth = 2.0;
constexpr double kShort = 0.2;
}  // namespace step

namespace regularisation {
constexpr double kFirst = 0.03;
constexpr double kIncrease = 4.0;
constexpr double kDecrease = 3.0;
constexpr double kLeastRaised = 1e-5;
constexpr double kLeast = 1e-9;
constexpr double kLeastInRestoration = 1e-12;
constexpr double kLargest = 1e8;
constexpr double kRounding = 1e-6;
}  // namespace regularisation

namespace centring {
constexpr double kFirst = 0.03;
constexpr double kLeast = 1e-4;
}  // namespace centring

namespace restoration {
constexpr double kBlocked = 1e-2;
constexpr double kWeight = 1e3;
constexpr double kCostShare = 1e-14;
constexpr double kFirstRegularisation = 1e-2;
constexpr double kGoal = 0.5;
constexpr double kStationary = 1e-4;
constexpr double kFar = 1e3;
}  // namespace restoration

namespace scale {
constexpr double kLeast = 0.1;
constexpr double kLoosestBound = 100.0;
constexpr double kOutlier = 1024.0;
constexpr double kWellScaled = 1e3;
}  // namespace scale

namespace hessian {
constexpr double kGoodRate = 4.0;
constexpr double kNearlySolved = 1e-2;
}  // namespace hessian

namespace stall {
constexpr double kPatience = 10;
constexpr double kLeastTravel = 1e-6;
}  // namespace stall

namespace saddle {
constexpr double kNear = 1e-2;
constexpr double kNudges = 4;
constexpr double kLeastGain = 1e-10;
}  // namespace saddle

namespace start {
constexpr double kNudge = 0.1;
constexpr double kInset = 1e-15;
}  // namespace start

}  // namespace turbompc::TG_BUILD::rules
