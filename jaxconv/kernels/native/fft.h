// A complex FFT of any length, in place, on as many lines as a vector has lanes.
//
// Going forward it decimates in frequency, and coming back in time, so the spectrum is left in
// digit-reversed order and nothing is ever sorted. Neither direction is scaled.
#pragma once

#include <cmath>
#include <memory>

#include "simd.h"

namespace jaxconv {

// exp(−2πi · k / n)
template <class T>
Complex<T> unit_root(Index k, Index n) {
  k %= n;
  const double angle = -2 * M_PI * double(2 * k > n ? k - n : k) / double(n);
  return {T(std::cos(angle)), T(std::sin(angle))};
}

// The radices of a transform, outermost first. The dearest is last, where it needs no twiddles.
inline std::vector<Index> radices(Index n) {
  std::vector<Index> found;
  Index twos = 0;
  for (; n % 2 == 0; n /= 2) ++twos;
  for (; twos > 3 || twos == 2; twos -= 2) found.push_back(4);
  if (twos) found.push_back(Index(1) << twos);
  for (Index p = 3; p * p <= n; p += 2)
    for (; n % p == 0; n /= p) found.push_back(p);
  if (n > 1) found.push_back(n);
  return found;
}

// Estimated cycles. They decide how a large prime is done.
inline double fft_cost(Index n);
inline double direct_cost(Index p) {
  return double(p) * (p == 2 || p == 4 ? 2 : 2 + .5 * double(p));
}
inline double rader_cost(Index p, Index m) { return 2 * fft_cost(m) + double(3 * m + 4 * p); }

// The length of the cyclic convolution in Rader's method, or 0 if the direct sum is cheaper.
inline Index rader_length(Index p) {
  if (p < 29) return 0;
  Index best = p - 1;
  for (Index odd : {1, 3, 5, 9, 15}) {
    Index padded = odd;
    while (padded < 2 * p - 3) padded *= 2;
    if (fft_cost(padded) < fft_cost(best)) best = padded;
  }
  return rader_cost(p, best) < direct_cost(p) ? best : 0;
}

inline double fft_cost(Index n) {
  double total = 0;
  for (Index p : radices(n)) {
    const Index m = rader_length(p);
    total += double(n / p) * (m ? rader_cost(p, m) : p == 8 ? 24 : direct_cost(p));
  }
  return total;
}

template <class T>
class Fft {
  using C = Cell<T>;

 public:
  explicit Fft(Index n) : n_(n), places_(n) {
    Index length = n;
    for (Index radix : radices(n)) {
      stages_.push_back(make_stage(radix, length / radix));
      length /= radix;
    }
    for (Index k = 0; k < n; ++k) {
      Index rest = k;
      for (const Stage& stage : stages_) {
        places_[k] += rest % stage.radix * stage.stride;
        rest /= stage.radix;
      }
    }
  }

  Index place(Index k) const { return places_[k]; }  // Where frequency k ends up.
  Index spare_cells() const { return spare_cells_; }
  void forward(C* z, C* spare) const { run<false>(z, n_, 0, spare); }
  void backward(C* z, C* spare) const { run<true>(z, n_, 0, spare); }

 private:
  struct Stage;
  using Sweep = void (*)(const Stage&, C* z, Index length, C* spare);

  struct Stage {
    Index radix, stride;
    Sweep sweeps[2];                   // Forward and backward.
    std::vector<Complex<T>> twiddles;  // `radix − 1` for each offset below `stride`.
    std::vector<Complex<T>> weights;   // An odd radix's roots, or the spectrum of Rader's kernel.
    std::vector<Index> powers;         // Rader's order of the samples.
    std::unique_ptr<Fft> inner;
  };

  static constexpr Index kCachedCells = (16 << 10) / sizeof(C);  // Half of a first-level cache.

  // Depth first until a block fits the cache, then stage by stage.
  template <bool Back>
  void run(C* z, Index length, std::size_t level, C* spare) const {
    if (level == stages_.size()) return;
    const Stage& stage = stages_[level];
    if (!Back) stage.sweeps[0](stage, z, length, spare);
    const Index piece = length > kCachedCells ? stage.stride : length;
    for (Index start = 0; start < length; start += piece)
      run<Back>(z + start, piece, level + 1, spare);
    if (Back) stage.sweeps[1](stage, z, length, spare);
  }

  // One butterfly's samples. Backward is forward with the real and imaginary parts exchanged.
  template <bool Back, bool Twiddled>
  struct Legs {
    C* z;
    Index stride;
    const Complex<T>* twiddles;

    JAXCONV_INLINE C get(Index j) const {
      const C value = Back ? C(z[j * stride].im, z[j * stride].re) : z[j * stride];
      return Back && Twiddled && j ? value * twiddles[j - 1] : value;
    }
    JAXCONV_INLINE void put(Index j, C value) const {
      if (!Back && Twiddled && j) value = value * twiddles[j - 1];
      z[j * stride] = Back ? C(value.im, value.re) : value;
    }
  };

  static constexpr int kAnyOdd = 0, kRader = 1;

  template <int Radix, bool Back>
  static void sweep(const Stage& stage, C* z, Index length, C* spare) {
    const Index radix = Radix > kRader ? Radix : stage.radix, stride = stage.stride;
    const Complex<T>* const twiddles = stage.twiddles.data();
    if (stride == 1) {
      for (C* const end = z + length; z < end; z += radix)
        butterfly<Radix>(stage, Legs<Back, false>{z, 1, nullptr}, spare);
      return;
    }
    for (C* const end = z + length; z < end; z += radix * stride)
      for (Index i = 0; i < stride; ++i)
        butterfly<Radix>(stage, Legs<Back, true>{z + i, stride, twiddles + i * (radix - 1)}, spare);
  }

  template <int Radix, class L>
  JAXCONV_INLINE static void butterfly(const Stage& stage, L legs, C* spare) {
    if constexpr (Radix == kRader) {
      rader(stage, legs, spare);
    } else if constexpr (Radix == kAnyOdd) {
      odd(stage.radix, stage.weights.data(), legs, spare);
    } else if constexpr (Radix % 2) {
      C pairs[Radix];
      odd(Radix, stage.weights.data(), legs, pairs);
    } else if constexpr (Radix == 2) {
      const C a = legs.get(0), b = legs.get(1);
      legs.put(0, a + b), legs.put(1, a - b);
    } else if constexpr (Radix == 4) {
      four(legs.get(0), legs.get(1), legs.get(2), legs.get(3), legs, 0, 1);
    } else {
      C sums[4], gaps[4];
      JAXCONV_UNROLL
      for (int j = 0; j < 4; ++j) {
        const C a = legs.get(j), b = legs.get(j + 4);
        sums[j] = a + b, gaps[j] = a - b;
      }
      four(sums[0], sums[1], sums[2], sums[3], legs, 0, 2);
      four(gaps[0], (gaps[1] - gaps[1].times_i()) * T(M_SQRT1_2), -gaps[2].times_i(),
           (gaps[3] + gaps[3].times_i()) * T(-M_SQRT1_2), legs, 1, 2);
    }
  }

  template <class L>
  JAXCONV_INLINE static void four(C a, C b, C c, C d, L legs, int first, int step) {
    const C even = a + c, odd = b + d, gap = a - c, turned = (b - d).times_i();
    legs.put(first, even + odd), legs.put(first + 2 * step, even - odd);
    legs.put(first + step, gap - turned), legs.put(first + 3 * step, gap + turned);
  }

  // The direct sum, on sums and differences of opposite samples, for two frequencies at a time.
  template <class L>
  JAXCONV_INLINE static void odd(Index p, const Complex<T>* roots, L legs, C* pairs) {
    const Index half = p / 2;
    const C first = legs.get(0);
    C total = first;
#pragma GCC unroll 3
    for (Index j = 0; j < half; ++j) {
      const C a = legs.get(j + 1), b = legs.get(p - 1 - j);
      pairs[2 * j] = a + b, pairs[2 * j + 1] = a - b;
      total = total + (a + b);
    }
    legs.put(0, total);
    Index k = 0;
    for (; k + 2 <= half; k += 2) odd_outputs<2>(p, k, first, roots, legs, pairs);
    if (k < half) odd_outputs<1>(p, k, first, roots, legs, pairs);
  }

  template <int Count, class L>
  JAXCONV_INLINE static void odd_outputs(Index p, Index k, C first, const Complex<T>* roots, L legs,
                                         const C* pairs) {
    const Index half = p / 2;
    roots += k * half;
    C cosines[Count], sines[Count];
    JAXCONV_UNROLL
    for (int i = 0; i < Count; ++i) {
      cosines[i] = first + pairs[0] * roots[i * half].re;
      sines[i] = pairs[1] * roots[i * half].im;
    }
#pragma GCC unroll 2
    for (Index j = 1; j < half; ++j) {
      JAXCONV_UNROLL
      for (int i = 0; i < Count; ++i) {
        cosines[i] = cosines[i] + pairs[2 * j] * roots[i * half + j].re;
        sines[i] = sines[i] + pairs[2 * j + 1] * roots[i * half + j].im;
      }
    }
    JAXCONV_UNROLL
    for (int i = 0; i < Count; ++i) {
      legs.put(k + i + 1, cosines[i] + sines[i].times_i());
      legs.put(p - k - i - 1, cosines[i] - sines[i].times_i());
    }
  }

  // With its samples in the order of a generator's powers, a prime transform is a convolution.
  template <class L>
  static void rader(const Stage& stage, L legs, C* line) {
    const Index count = stage.radix - 1, m = stage.inner->n_;
    const C first = legs.get(0);
    for (Index j = 0; j < count; ++j) line[j] = legs.get(stage.powers[j]);
    for (Index j = count; j < m; ++j) line[j] = C::zero();
    stage.inner->forward(line, line + m);
    legs.put(0, first + line[0]);
    for (Index j = 0; j < m; ++j) line[j] = line[j] * stage.weights[j];
    line[0] = line[0] + first;
    stage.inner->backward(line, line + m);
    for (Index j = 0; j < count; ++j) legs.put(stage.powers[count - j], line[j]);
  }

  static void prepare_rader(Stage& stage, Index m) {
    const Index p = stage.radix, count = p - 1;
    for (Index generator = 2; Index(stage.powers.size()) != p; ++generator) {
      stage.powers = {1};
      do stage.powers.push_back(stage.powers.back() * generator % p);
      while (stage.powers.back() != 1);
    }
    stage.inner = std::make_unique<Fft>(m);
    const Fft<double> exact(m);
    const Scratch memory((m + exact.spare_cells()) * sizeof(Cell<double>));
    Cell<double>* const kernel = memory.data<Cell<double>>();
    std::fill_n(kernel, m, Cell<double>::zero());
    for (Index lag = 1 - count; lag < count; ++lag) {
      const auto root = unit_root<double>(stage.powers[modulo(-lag, count)], p);
      kernel[modulo(lag, m)].re[0] = root.re / double(m);
      kernel[modulo(lag, m)].im[0] = root.im / double(m);
    }
    exact.forward(kernel, kernel + m);
    for (Index j = 0; j < m; ++j) stage.weights.push_back({T(kernel[j].re[0]), T(kernel[j].im[0])});
  }

  template <int Radix>
  static void use(Stage& stage) {
    stage.sweeps[0] = sweep<Radix, false>, stage.sweeps[1] = sweep<Radix, true>;
  }

  Stage make_stage(Index radix, Index stride) {
    Stage stage{radix, stride, {}, {}, {}, {}, {}};
    for (Index i = 0; i < stride && stride > 1; ++i)
      for (Index j = 1; j < radix; ++j)
        stage.twiddles.push_back(unit_root<T>(i * j, radix * stride));
    if (const Index m = rader_length(radix)) {
      prepare_rader(stage, m);
      use<kRader>(stage);
      spare_cells_ = std::max(spare_cells_, m + stage.inner->spare_cells_);
      return stage;
    }
    for (Index k = 1; k <= radix / 2; ++k)
      for (Index j = 1; j <= radix / 2; ++j) stage.weights.push_back(unit_root<T>(j * k, radix));
    spare_cells_ = std::max(spare_cells_, radix);
    switch (radix) {
      case 2: use<2>(stage); break;
      case 3: use<3>(stage); break;
      case 4: use<4>(stage); break;
      case 5: use<5>(stage); break;
      case 7: use<7>(stage); break;
      case 8: use<8>(stage); break;
      default: use<kAnyOdd>(stage);
    }
    return stage;
  }

  Index n_, spare_cells_ = 0;
  std::vector<Index> places_;
  std::vector<Stage> stages_;
};

}  // namespace jaxconv
