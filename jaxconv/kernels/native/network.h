// The sizes of the learned prior's network, and its elementary functions in float32.
#pragma once

#include "simd.h"

namespace jaxconv::learned {

using V = Vector<float>;
using Integers = decltype(V{} < V{});

constexpr Index kWidth = kLanes<float>;
constexpr Index kFilters = 48, kTaps = 36, kFeatures = 64, kMaps = 4, kGroup = 12, kMixes = 9;
constexpr Index kMostInputs = kMaps + 3 * kFilters;

JAXCONV_INLINE V square_root(V x) {
  for (Index lane = 0; lane < kWidth; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}

JAXCONV_INLINE V clamp(V x, float low, float high) {
  x = x < low ? V{} + low : x;
  return x > high ? V{} + high : x;
}

// For x ≥ 0.1: x = 2ᵉ m with m near 1, and log m = 2 atanh((m − 1) / (m + 1)).
JAXCONV_INLINE V logarithm(V x) {
  const Integers exponent = (Integers(x) - 0x3f3504f3) >> 23;
  const V m = V(Integers(x) - exponent * (1 << 23)), s = (m - 1) / (m + 1), q = s * s;
  const V series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
  return __builtin_convertvector(exponent, V) * 0.69314718f + s * series + (x - x);  // NaN stays.
}

// eˣ = 2ⁿ eʳ with |r| ≤ ½ log 2. Adding 1.5 · 2²³ rounds to n, and leaves it in the low bits.
JAXCONV_INLINE V exponential(V x) {
  x = clamp(x, -60, 60);
  const V shifted = x * 1.44269504f + 12582912.f, n = shifted - 12582912.f;
  const V r = x - n * 0.693359375f + n * 2.12194440e-4f;
  const V tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)));
  return (1 + r * (1 + r * (0.5f + r * tail))) * V(((Integers(shifted) + 127) & 255) << 23);
}

}  // namespace jaxconv::learned
