// Small complex matrices, one for each lane of a vector. kernels/matrices.py defines their layout:
// (block, entry, real or imaginary, matrix of the block).
#pragma once

#include "simd.h"

namespace jaxconv {

constexpr Index kBlock = 16;

// A vector's worth of the matrices in an array.
template <class T>
class Lanes {
 public:
  Lanes(T* blocks, Index entries, Index vector)
      : first_(blocks + vector * kLanes<T> / kBlock * entries * 2 * kBlock +
               vector * kLanes<T> % kBlock) {}

  JAXCONV_INLINE Cell<T> get(Index entry) const {
    return {load(first_ + entry * 2 * kBlock), load(first_ + entry * 2 * kBlock + kBlock)};
  }

  JAXCONV_INLINE void set(Index entry, Cell<T> value) const {
    store(first_ + entry * 2 * kBlock, value.re);
    store(first_ + entry * 2 * kBlock + kBlock, value.im);
  }

  // WᴴWv, where the entries are the lower triangle of W.
  void apply_factor(Index n, const Cell<T>* v, Cell<T>* out) const {
    for (Index i = 0, row = 0; i < n; row += ++i) {
      Cell<T> sum = out[i] = Cell<T>::zero();
      for (Index j = 0; j <= i; ++j) sum = sum + get(row + j) * v[j];
      for (Index j = 0; j <= i; ++j) out[j] = out[j] + get(row + j).conj() * sum;
    }
  }

  // Mv, where the entries are all of M.
  void apply(Index n, const Cell<T>* v, Cell<T>* out) const {
    for (Index i = 0; i < n; ++i) {
      Cell<T> sum = Cell<T>::zero();
      for (Index j = 0; j < n; ++j) sum = sum + get(i * n + j) * v[j];
      out[i] = sum;
    }
  }

 private:
  T* const first_;
};

}  // namespace jaxconv
