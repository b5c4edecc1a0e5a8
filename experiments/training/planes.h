// Stacks of small periodic planes, and the products with matrices that a network takes of them.
#pragma once

#ifdef __AVX512BF16__
#include <immintrin.h>
#endif

#include "network.h"

namespace jaxconv::learned {

// A product keeps 4 × kPanel sums in registers, of which AVX-512 has twice as many.
constexpr Index kPanel = kWidth == 16 ? 4 : 3;

// Call body(first, size) for runs of kPanel, and shorter ones at the end. `size` is a constant.
template <class Body>
JAXCONV_INLINE void in_panels(Index count, Body body) {
  Index first = 0;
  for (; first + kPanel <= count; first += kPanel) body(first, std::integral_constant<Index, kPanel>{});
  for (; first + 2 <= count; first += 2) body(first, std::integral_constant<Index, 2>{});
  if (first < count) body(first, std::integral_constant<Index, 1>{});
}

struct Planes {
  float* samples;
  Index count, area, stride;

  float* operator[](Index plane) const { return samples + plane * stride; }
  Planes part(Index first, Index planes) const { return {(*this)[first], planes, area, stride}; }
};

// Any strides, so that one can be the transpose of another.
struct Matrix {
  float* entries;
  Index down, across;

  float& at(Index row, Index column) const { return entries[row * down + column * across]; }
  Matrix transposed() const { return {entries, across, down}; }
};

JAXCONV_INLINE float total(V x) {
  JAXCONV_UNROLL
  for (Index half = kWidth / 2; half; half /= 2) {
    Integers other = {};
    JAXCONV_UNROLL
    for (Index lane = 0; lane < kWidth; ++lane) other[lane] = lane ^ half;
    x += __builtin_shuffle(x, other);
  }
  return x[0];
}

// Factors in float32. `kFold` of them share a lane.
struct Exact {
  static constexpr Index kFold = 1;
  static V pack(V first, V) { return first; }
  static V add_products(V sums, V a, V b) { return sums + a * b; }
};

#ifdef __AVX512BF16__
// Factors in bfloat16, which doubles the speed.
struct Rounded {
  static constexpr Index kFold = 2;
  static V pack(V first, V second) {
    const Integers low = (Integers(first) + 0x8000) >> 16, high = Integers(second) + 0x8000;
    return V((low & 0xffff) | (high & ~0xffff));
  }
  static V add_products(V sums, V a, V b) { return _mm512_dpbf16_ps(sums, __m512bh(a), __m512bh(b)); }
};
#else
using Rounded = Exact;
#endif

// out = base + matrix · in. `base` may have no samples.
template <class Factors>
void multiply(Matrix matrix, Planes in, Planes out, Planes base = {}) {
  constexpr Index fold = Factors::kFold;
  const Index depth = in.count / fold;
  const Scratch memory(2 * round_up(out.count * depth, kWidth) * sizeof(float));
  float *const weights = memory.data<float>(), *const seconds = weights + round_up(out.count * depth, kWidth);
  for (Index m = 0; m < out.count; ++m)
    for (Index k = 0; k < depth; ++k) {
      weights[m * depth + k] = matrix.at(m, fold * k);
      seconds[m * depth + k] = matrix.at(m, fold * k + fold - 1);
    }
  for (Index i = 0; i < out.count * depth; i += kWidth)
    store(weights + i, Factors::pack(load(weights + i), load(seconds + i)));

  in_panels(in.area / kWidth, [&](Index first, auto vectors) {
    constexpr Index size = vectors;
    const Index x = first * kWidth;
    V panel[kMostInputs][size];
    for (Index k = 0; k < depth; ++k) {
      __builtin_prefetch(in[fold * k] + x + 2 * size * kWidth);
      JAXCONV_UNROLL
      for (Index v = 0; v < size; ++v) {
        const float* const from = in[fold * k] + x + v * kWidth;
        panel[k][v] = Factors::pack(load(from), load(from + (fold - 1) * in.stride));
      }
    }
    for (Index m = 0; m < out.count; m += 4) {
      V sums[4][size] = {};
      for (Index k = 0; k < depth; ++k) {
        V factors[size];
        JAXCONV_UNROLL
        for (Index v = 0; v < size; ++v) factors[v] = in_register(panel[k][v]);
        JAXCONV_UNROLL
        for (Index i = 0; i < 4; ++i) {
          std::int32_t bits;
          std::memcpy(&bits, weights + (m + i) * depth + k, sizeof(bits));
          JAXCONV_UNROLL
          for (Index v = 0; v < size; ++v)
            sums[i][v] = Factors::add_products(sums[i][v], V(Integers{} + bits), factors[v]);
        }
      }
      JAXCONV_UNROLL
      for (Index i = 0; i < 4 * size; ++i) {
        const Index row = m + i / size, at = x + i % size * kWidth;
        const V sum = sums[i / size][i % size];
        store(out[row] + at, base.samples ? load(base[row] + at) + sum : sum);
      }
    }
  });
}

// matrix += left · rightᵀ, which sums over the samples.
template <class Factors>
void correlate(Planes left, Planes right, Matrix matrix) {
  const Index length = left.area / (Factors::kFold * kWidth), stride = length + 1;
  const Scratch memory((4 + right.count) * stride * sizeof(V));
  V *const rows = memory.data<V>(), *const columns = rows + 4 * stride;
  const auto pack = [&](Planes planes, V* to) {
    for (Index i = 0; i < planes.count; ++i)
      for (Index x = 0; x < length; ++x) {
        const float* const from = planes[i] + x * Factors::kFold * kWidth;
        to[i * stride + x] = Factors::pack(load(from), load(from + (Factors::kFold - 1) * kWidth));
      }
  };
  pack(right, columns);
  for (Index m = 0; m < left.count; m += 4) {
    pack(left.part(m, 4), rows);
    in_panels(right.count, [&](Index k, auto planes) {
      constexpr Index size = planes;
      V sums[4 * size] = {};
      for (Index x = 0; x < length; ++x) {
        V factors[size];
        JAXCONV_UNROLL
        for (Index v = 0; v < size; ++v) factors[v] = in_register(columns[(k + v) * stride + x]);
        JAXCONV_UNROLL
        for (Index i = 0; i < 4; ++i) {
          const V row = in_register(rows[i * stride + x]);
          JAXCONV_UNROLL
          for (Index v = 0; v < size; ++v)
            sums[i * size + v] = Factors::add_products(sums[i * size + v], row, factors[v]);
        }
      }
      JAXCONV_UNROLL
      for (Index i = 0; i < 4 * size; ++i) matrix.at(m + i / size, k + i % size) += total(sums[i]);
    });
  }
}

// Call use(place, values) for each vector of a plane that is rolled down and across. It reads, and
// then drops, up to a row before and after the plane.
template <class Use>
JAXCONV_INLINE void rolled(const float* plane, Index rows, Index columns, Index down, Index across,
                           Use use) {
  Integers lanes = {};
  for (Index lane = 0; lane < kWidth; ++lane) lanes[lane] = lane;
  const Index wrap = across > 0 ? columns : -columns;
  for (Index x = 0; x < columns; x += kWidth) {
    const Integers from = lanes + int(x - across), wraps = (from < 0) | (from >= int(columns));
    for (Index row = 0, source = modulo(-down, rows); row < rows; ++row) {
      const float* const line = plane + source * columns + x - across;
      use(row * columns + x, wraps ? load(line + wrap) : load(line));
      if (++source == rows) source = 0;
    }
  }
}

}  // namespace jaxconv::learned
