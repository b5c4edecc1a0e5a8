// A few real matrices of some hundred rows. kernels/dense.py defines these routines.
// The rows of a factor are padded with zeros to whole vectors.
#include <cmath>
#include <limits>

#include "simd.h"

namespace jaxconv {
namespace {

// out = WᵀWv for the first n rows of a lower triangle W, and ‖Wv‖². Both vectors are padded.
template <class T>
T through(const T* factor, Index pitch, Index n, const T* v, T* out) {
  std::fill_n(out, round_up(n, kLanes<T>), T(0));
  T energy = 0;
  for (Index i = 0; i < n; ++i, factor += pitch) {
    Vector<T> products{};
    for (Index j = 0; j <= i; j += kLanes<T>) products += load(factor + j) * load(v + j);
    const T sum = total<T>(products);
    for (Index j = 0; j <= i; j += kLanes<T>)
      store(out + j, load(out + j) + sum * load(factor + j));
    energy += sum * sum;
  }
  return energy;
}

// Positive definite matrices → the inverses of their Cholesky factors, each row from those above.
// A row whose pivot is only rounding is left to itself.
template <class T>
void invert_dense(const Call& call) {
  const Array &given = call.inputs.at(0), &factors = call.outputs.at(0);
  const Index n = given.shape.back(), pitch = factors.shape.back();
  call.team.for_work(double(given.size * n))
      .share(given.size / (n * n), [&](Index begin, Index end) {
        const Scratch scratch(pitch * Index(sizeof(T)));
        T* const column = scratch.data<T>();
        for (Index item = begin; item < end; ++item) {
          T* const factor = factors.data<T>() + item * n * pitch;
          std::fill_n(column, pitch, T(0));
          for (Index i = 0; i < n; ++i) {
            const T* const from = given.data<T>() + (item * n + i) * n;
            T* const row = factor + i * pitch;
            std::copy_n(from, i, column);
            const T pivot = from[i] - through(factor, pitch, i, column, row);
            const bool is_lost = !(pivot > from[i] * std::numeric_limits<T>::epsilon());
            const T over = 1 / std::sqrt(is_lost ? from[i] : pivot), share = is_lost ? 0 : -over;
            for (Index j = 0; j < i; j += kLanes<T>) store(row + j, share * load(row + j));
            std::fill(row + i, row + pitch, T(0));
            row[i] = over;
          }
        }
      });
}
JAXCONV_ROUTINE(invert_dense);

// (padded vectors v, lower triangles W) → WᵀWv.
template <class T>
void apply_dense(const Call& call) {
  const Array &vectors = call.inputs.at(0), &factors = call.inputs.at(1), &out = call.outputs.at(0);
  const Index pitch = factors.shape.back(), n = factors.shape.at(2), size = n * pitch;
  call.team.for_work(2. * double(out.size * n))
      .share(out.size / pitch, [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) {
          through(factors.data<T>() + i * size % factors.size, pitch, n,
                  vectors.data<T>() + i * pitch % vectors.size, out.data<T>() + i * pitch);
        }
      });
}
JAXCONV_ROUTINE(apply_dense);

// Gauss-Jordan elimination in place, with the largest pivot of each column.
template <class T>
void eliminate(T* a, Index n, Index pitch, Index* pivots) {
  for (Index k = 0; k < n; ++k) {
    Index& best = pivots[k] = k;
    for (Index i = k + 1; i < n; ++i)
      if (std::abs(a[i * pitch + k]) > std::abs(a[best * pitch + k])) best = i;
    T* const row = a + k * pitch;
    if (best != k) std::swap_ranges(row, row + pitch, a + best * pitch);
    const T over = 1 / std::exchange(row[k], T(1));
    for (Index j = 0; j < n; j += kLanes<T>) store(row + j, over * load(row + j));
    for (T* other = a; other < a + n * pitch; other += pitch) {
      if (other == row) continue;
      const T factor = other[k];
      for (Index j = 0; j < n; j += kLanes<T>)
        store(other + j, load(other + j) - factor * load(row + j));
      other[k] = -factor * over;
    }
  }
  for (Index k = n - 1; k >= 0; --k)
    for (Index i = 0; i < n; ++i) std::swap(a[i * pitch + k], a[i * pitch + pivots[k]]);
}

// Any matrices → their inverses.
template <class T>
void invert_general(const Call& call) {
  const Array& given = call.inputs.at(0);
  const Index n = given.shape.back(), pitch = round_up(n, kLanes<T>) | kLanes<T>;
  call.team.for_work(double(given.size * n))
      .share(given.size / (n * n), [&](Index begin, Index end) {
        const Scratch scratch(n * pitch * Index(sizeof(T)));
        std::vector<Index> pivots(n);
        T* const a = scratch.data<T>();
        for (Index first = begin * n * n; first < end * n * n; first += n * n) {
          std::fill_n(a, n * pitch, T(0));
          for (Index i = 0; i < n; ++i)
            std::copy_n(given.data<T>() + first + i * n, n, a + i * pitch);
          eliminate(a, n, pitch, pivots.data());
          for (Index i = 0; i < n; ++i)
            std::copy_n(a + i * pitch, n, call.outputs.at(0).data<T>() + first + i * n);
        }
      });
}
JAXCONV_ROUTINE(invert_general);

}  // namespace
}  // namespace jaxconv
