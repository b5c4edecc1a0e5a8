// A small matrix for each of many frequencies. kernels/matrices.py defines these routines.
// Vectors run across the frequencies, which are the last axis of each complex array.
#include "matrices.h"

#include <cmath>
#include <limits>

namespace jaxconv {
namespace {

// A vector's worth of frequencies in the rows of a complex array, with zeros past the last.
template <class T>
class Frequencies {
  static constexpr int W = kLanes<T>;

 public:
  Frequencies(const Array& array, Index group, Index vector)
      : pitch_(2 * array.shape.back()),
        numbers_(pitch_ - 2 * W * vector),
        first_(array.data<T>() + 2 * (group % array.shape[0]) * (array.size / array.shape[0]) +
               std::min(2 * W * vector, pitch_)) {}

  JAXCONV_INLINE Cell<T> get(Index row) const {
    const T* const from = first_ + row * pitch_;
    const Vector<T> low = load_some(from, numbers_), high = load_some(from + W, numbers_ - W);
    return {shuffle<EveryOther<0>>(low, high), shuffle<EveryOther<1>>(low, high)};
  }

  JAXCONV_INLINE void set(Index row, Cell<T> z) const {
    store_some(first_ + row * pitch_, shuffle<Zip<W, 1, 0>>(z.re, z.im), numbers_);
    store_some(first_ + row * pitch_ + W, shuffle<Zip<W, 1, 1>>(z.re, z.im), numbers_ - W);
  }

 private:
  const Index pitch_, numbers_;
  T* const first_;
};

// Call body(group, vector, so many cells of scratch) for each vector of each group's frequencies.
template <class T, class Body>
void for_vectors(const Call& call, Index frequencies, double work, Index cells, Body body) {
  const Index groups = call.outputs.at(0).shape[0];
  const Index vectors = round_up(frequencies, kBlock) / kLanes<T>;
  call.team.for_work(work * double(groups * frequencies))
      .share(groups * vectors, [&](Index begin, Index end) {
        const Scratch scratch(cells * Index(sizeof(Cell<T>)));
        for (Index i = begin; i < end; ++i) body(i / vectors, i % vectors, scratch.data<Cell<T>>());
      });
}

template <class T>
Lanes<T> lanes_of(const Array& blocks, Index group, Index vector) {
  T* const first = blocks.data<T>() + group % blocks.shape[0] * (blocks.size / blocks.shape[0]);
  return {first, blocks.shape.at(2), vector};
}

// Replace the lower triangle of LLᴴ by L⁻¹. A pivot that is only rounding becomes `typical`.
template <class T>
void eliminate(Cell<T>* a, Cell<T>* column, Index n, Vector<T> typical) {
  const Vector<T> least = typical * std::numeric_limits<T>::epsilon();
  for (Index k = 0; k < n; ++k) {
    const Vector<T> pivot = a[k * n + k].re;
    Vector<T> over = 1 / (pivot > least ? pivot : typical);
    for (Index lane = 0; lane < kLanes<T>; ++lane) over[lane] = std::sqrt(over[lane]);
    a[k * n + k] = {Vector<T>{} + 1, Vector<T>{}};
    for (Index j = 0; j < n; ++j) {
      Cell<T>& entry = j <= k ? a[k * n + j] : a[j * n + k];
      entry = {entry.re * over, entry.im * over};
      column[j] = j <= k ? entry : entry.conj();
    }
    for (Index i = k + 1; i < n; ++i) {
      const Cell<T> factor = a[i * n + k];
      a[i * n + k] = Cell<T>::zero();
      for (Index j = 0; j <= i; ++j) a[i * n + j] = a[i * n + j] - factor * column[j];
    }
  }
}

// Hermitian matrices → the lower triangles of the inverses of their Cholesky factors.
template <class T>
void invert_factors(const Call& call) {
  const Array& given = call.inputs.at(0);
  const Index n = given.shape.at(1);
  const auto invert = [&](Index group, Index vector, Cell<T>* a) {
    const Frequencies<T> from(given, group, vector);
    Vector<T> typical = Vector<T>{} + std::numeric_limits<T>::min();
    for (Index i = 0; i < n; ++i) {
      for (Index at = i * n; at <= i * n + i; ++at) a[at] = from.get(at);
      typical += a[i * n + i].re / T(n);
    }
    eliminate(a, a + n * n, n, typical);
    const Lanes<T> to = lanes_of<T>(call.outputs[0], group, vector);
    for (Index i = 0, entry = 0; i < n; ++i)
      for (Index j = 0; j <= i; ++j) to.set(entry++, a[i * n + j]);
  };
  for_vectors<T>(call, given.shape.back(), double(n * n * n), n * (n + 1), invert);
}
JAXCONV_ROUTINE(invert_factors);

// (vectors v, lower triangles W) → WᴴWv.
template <class T>
void apply_factors(const Call& call) {
  const Array& vectors = call.inputs.at(0);
  const Index n = vectors.shape.at(1);
  const auto apply = [&](Index group, Index vector, Cell<T>* v) {
    const Frequencies<T> from(vectors, group, vector), to(call.outputs[0], group, vector);
    for (Index i = 0; i < n; ++i) v[i] = from.get(i);
    lanes_of<T>(call.inputs.at(1), group, vector).apply_factor(n, v, v + n);
    for (Index i = 0; i < n; ++i) to.set(i, v[n + i]);
  };
  for_vectors<T>(call, vectors.shape.back(), 4. * double(n * n), 2 * n, apply);
}
JAXCONV_ROUTINE(apply_factors);

// Σ weight · matrix over the taps, for one frame. Few entries of the matrices are not zero.
template <class T>
void combine(const Frequencies<T>& weights, Index frame, const Array& matrices, Index group,
             Cell<T>* sum) {
  const Index taps = matrices.shape.at(1), size = matrices.shape.at(2) * matrices.shape.at(3);
  const T* entry = matrices.data<T>() + group % matrices.shape[0] * taps * size;
  std::fill_n(sum, size, Cell<T>::zero());
  for (Index tap = 0; tap < taps; ++tap) {
    const Cell<T> weight = weights.get(frame * taps + tap);
    for (Index i = 0; i < size; ++i, ++entry)
      if (*entry != 0) sum[i] = sum[i] + weight * *entry;
  }
}

// (weights by frame and tap, left and right matrices by tap) → Σ LᴴR over the frames, where L and R
// are the weighted sums of those matrices.
template <class T>
void gram(const Call& call) {
  const Array &weights = call.inputs.at(0), &left = call.inputs.at(1), &right = call.inputs.at(2);
  const Index frames = weights.shape.at(1), rows = left.shape.at(2), n = left.shape.at(3);
  const auto multiply = [&](Index group, Index vector, Cell<T>* sum) {
    Cell<T>*const l = sum + n * n, *const r = l + rows * n;
    const Frequencies<T> from(weights, group, vector), to(call.outputs[0], group, vector);
    std::fill_n(sum, n * n, Cell<T>::zero());
    for (Index frame = 0; frame < frames; ++frame) {
      combine(from, frame, left, group, l), combine(from, frame, right, group, r);
      for (Index a = 0; a < n; ++a) {
        for (Index row = 0; row < rows; ++row) {
          const Cell<T> factor = l[row * n + a].conj();
          for (Index b = 0; b < n; ++b) sum[a * n + b] = sum[a * n + b] + factor * r[row * n + b];
        }
      }
    }
    for (Index i = 0; i < n * n; ++i) to.set(i, sum[i]);
  };
  const double work = 4. * double(frames * rows * n * n);
  for_vectors<T>(call, weights.shape.back(), work, n * (n + 2 * rows), multiply);
}
JAXCONV_ROUTINE(gram);

}  // namespace
}  // namespace jaxconv
