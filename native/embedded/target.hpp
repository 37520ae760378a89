// One core of a robot, as a target of printed source (see printed/source.hpp).
#pragma once

#include "../core/scalar_team.hpp"

// An export's C header makes room for vectors on the same processors.
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#define TG_VECTORS
#include "../cpu/simd.hpp"
#endif

// It warns of how structs of vectors are passed, and none leaves the file that it is compiled in.
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpsabi"
#endif

#define TG_TABLE constexpr
#define TG_CODE
#if defined(__GNUC__)
#define TG_APART __attribute__((noinline))
#else
#define TG_APART
#endif

namespace turbompc::TG_BUILD {

using Crew = Alone;

#if defined(TG_VECTORS)
constexpr int kSpan = kWidth;
#else
constexpr int kSpan = 1;
#endif

}  // namespace turbompc::TG_BUILD
