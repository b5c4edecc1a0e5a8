// Vectors as wide as the instruction set that this build targets, in GCC's and Clang's notation.
#pragma once

#include <cstring>
#include <utility>

#include "runtime.h"

#ifdef __SANITIZE_ADDRESS__  // With a check in each copy, compiling would take minutes.
#define JAXCONV_INLINE inline
#define JAXCONV_UNROLL
#else
#define JAXCONV_INLINE inline __attribute__((always_inline))
#define JAXCONV_UNROLL _Pragma("GCC unroll 16")
#endif

namespace jaxconv {

#if defined(JAXCONV_VECTOR_BYTES)  // Any width runs anywhere, if slowly. That is for tests.
constexpr int kVectorBytes = JAXCONV_VECTOR_BYTES;
#elif defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kVectorBytes)));
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
};
template <class T>
using Vector = typename VectorOf<T>::Type;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
JAXCONV_INLINE Vector<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T>::Unaligned*>(from);
}

template <class T>
JAXCONV_INLINE void store(T* to, Vector<T> value) {
  *reinterpret_cast<typename VectorOf<T>::Unaligned*>(to) = value;
}

// Keep GCC from loading a value again for each use, which it takes to be free.
template <class V>
JAXCONV_INLINE V in_register(V value) {
#if defined(__AVX2__) && !defined(JAXCONV_VECTOR_BYTES)
  asm("" : "+v"(value));
#endif
  return value;
}

// The first `count` lanes, and zeros in the others.
template <class T>
JAXCONV_INLINE Vector<T> load_some(const T* from, Index count) {
  if (count >= kLanes<T>) return load(from);
  T lanes[kLanes<T>] = {};
  for (Index i = 0; i < count; ++i) lanes[i] = from[i];
  return load(lanes);
}

template <class T>
JAXCONV_INLINE void store_some(T* to, Vector<T> value, Index count) {
  if (count >= kLanes<T>) return store(to, value);
  for (Index i = 0; i < count; ++i) to[i] = value[i];
}

template <class T>
JAXCONV_INLINE void copy_row(T* to, const T* from, Index count) {
  if (count < kLanes<T>) return void(std::copy_n(from, count, to));
  const Index last = count - kLanes<T>;
  for (Index i = 0; i < last; i += kLanes<T>) store(to + i, load(from + i));
  store(to + last, load(from + last));
}

// Lane i of the result is lane Pattern::source(i) of a followed by b.
template <class Pattern, class V, int... I>
JAXCONV_INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(I, sizeof...(I))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pattern::source(I, sizeof...(I))...});
#endif
}

template <class Pattern, class V>
JAXCONV_INLINE V shuffle(V a, V b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, sizeof(V) / sizeof(a[0])>());
}

// Within each group of lanes, alternate runs from the low (or the high) halves of a and b.
template <int Group, int Run, int High>
struct Zip {
  static constexpr int source(int i, int lanes) {
    const int run = i % Group / Run;
    return i / Group * Group + High * Group / 2 + run / 2 * Run + i % Run + run % 2 * lanes;
  }
};

template <int Odd>
struct EveryOther {
  static constexpr int source(int i, int) { return 2 * i + Odd; }
};

template <int Distance>
struct Swap {
  static constexpr int source(int i, int) { return i ^ Distance; }
};

// The sum of the lanes.
template <class T, int Distance = kLanes<T> / 2>
JAXCONV_INLINE T total(Vector<T> v) {
  v += shuffle<Swap<Distance>>(v, v);
  if constexpr (Distance > 1) return total<T, Distance / 2>(v);
  return v[0];
}

// Transpose a square of vectors. Shuffles that stay within 16 bytes are the cheap ones.
template <class T, int Distance = kLanes<T> / 2>
JAXCONV_INLINE void transpose(Vector<T>* rows) {
  constexpr int kNear = 16 / sizeof(T);
  constexpr int kGroup = Distance < kNear ? kNear : 2 * Distance;
  constexpr int kRun = Distance < kNear ? 1 : Distance;
  JAXCONV_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) {
    if (i & Distance) continue;
    const Vector<T> a = rows[i], b = rows[i + Distance];
    rows[i] = shuffle<Zip<kGroup, kRun, 0>>(a, b);
    rows[i + Distance] = shuffle<Zip<kGroup, kRun, 1>>(a, b);
  }
  if constexpr (Distance > 1) transpose<T, Distance / 2>(rows);
}

template <class T>
struct Complex {
  T re, im;
};

// One complex sample from each of `kLanes` lines, so that arithmetic needs no shuffle.
template <class T>
struct Cell {
  Vector<T> re, im;

  JAXCONV_INLINE Cell operator+(Cell b) const { return {re + b.re, im + b.im}; }
  JAXCONV_INLINE Cell operator-(Cell b) const { return {re - b.re, im - b.im}; }
  JAXCONV_INLINE Cell operator-() const { return {-re, -im}; }
  JAXCONV_INLINE Cell operator*(T b) const { return {re * b, im * b}; }
  JAXCONV_INLINE Cell operator*(Complex<T> b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  JAXCONV_INLINE Cell operator*(Cell b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  JAXCONV_INLINE Cell conj() const { return {re, -im}; }
  JAXCONV_INLINE Cell times_i() const { return {-im, re}; }

  // Copies go vector by vector. GCC would move a plain structure in 16-byte pieces.
  Cell() = default;
  JAXCONV_INLINE Cell(Vector<T> real, Vector<T> imaginary) : re(real), im(imaginary) {}
  JAXCONV_INLINE Cell(const Cell& b) : re(b.re), im(b.im) {}
  JAXCONV_INLINE Cell& operator=(const Cell& b) { return re = b.re, im = b.im, *this; }
  JAXCONV_INLINE static Cell zero() { return {Vector<T>{}, Vector<T>{}}; }
};

}  // namespace jaxconv
