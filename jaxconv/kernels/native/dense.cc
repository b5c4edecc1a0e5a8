// A few real matrices of some hundred rows. kernels/dense.py defines both routines.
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

}  // namespace
}  // namespace jaxconv
