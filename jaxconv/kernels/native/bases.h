// The eigenbases along one axis, each as a little work around one complex FFT.
//
// The cosine and sine transforms are real, so they act on a cell's two parts apart. Coefficients
// are scaled as is cheapest, since a filter only needs synthesize(analyze(z)) = norm · z.
#pragma once

#include <map>
#include <mutex>

#include "fft.h"

namespace jaxconv {

enum class Basis { kNone, kFourier, kDct2, kDct1, kDst1, kAntireflective };  // As in axes.py.

template <class T>
class Transform {
  using C = Cell<T>;

 public:
  // Tables take longer to make than a small transform, so recent ones are kept.
  static std::shared_ptr<const Transform> get(Basis basis, Index n) {
    static std::mutex mutex;
    static auto& made = *new std::map<std::pair<Basis, Index>, std::shared_ptr<const Transform>>;
    std::lock_guard<std::mutex> lock(mutex);
    if (made.size() > 64) made.clear();
    auto& found = made[{basis, n}];
    if (!found) found = std::make_shared<const Transform>(basis, n);
    return found;
  }

  Transform(Basis kind, Index length) : basis(kind), n(length), period_(period()), fft_(period_) {
    const Index shift = basis == Basis::kDst1;
    for (Index j = 0; j < n; ++j) {
      slots.push_back(basis != Basis::kDct2 ? j + shift : j % 2 ? n - 1 - j / 2 : j / 2);
      places.push_back(basis == Basis::kNone ? j : fft_.place(j + shift));
    }
    for (Index k = 1; basis == Basis::kDct2 && 2 * k < n; ++k)
      pairs_.push_back({places[k], places[n - k], unit_root<T>(k, 4 * n)});
    for (Index k = 1; period_ > n && 2 * k < period_; ++k)
      pairs_.push_back({fft_.place(k), fft_.place(period_ - k), {}});
    std::sort(pairs_.begin(), pairs_.end(), [](Pair a, Pair b) { return a.low < b.low; });
  }

  const Basis basis;
  const Index n;
  std::vector<Index> slots;   // Where each sample goes in the line,
  std::vector<Index> places;  // and where each coefficient is found.

  Index cells() const { return std::max(n, period_) + fft_.spare_cells(); }
  double norm() const { return double(period_); }

  // With `dual`, these are the transposes of synthesis and of analysis.
  void analyze(C* z, bool dual) const {
    const Index half = period_ / 2;
    C ends[2] = {C::zero(), C::zero()};
    if (basis == Basis::kAntireflective) {
      ends[0] = z[0], ends[1] = z[half];
      dual ? add_moments(z, ends, 1) : add_ramps(z, ends, -1);
    }
    if (basis == Basis::kDct1) {
      if (dual) z[0] = z[0] * T(2), z[half] = z[half] * T(2);
      for (Index j = 1; j < half; ++j) z[period_ - j] = z[j];
    } else if (is_odd()) {  // The factor i makes the coefficients of a real line real.
      z[0] = z[half] = C::zero();
      for (Index j = 1; j < half; ++j) z[j] = z[j].times_i(), z[period_ - j] = -z[j];
    }
    fft_.forward(z, z + period_);
    if (basis == Basis::kAntireflective) z[places[0]] = ends[0], z[places[half]] = ends[1];
    if (basis != Basis::kDct2) return;
    for (const auto [low, high, w] : pairs_) {  // Makhoul's method.
      const C a = z[low] * w, b = z[high] * Complex<T>{w.re, -w.im};
      z[low] = a + b, z[high] = (a - b).times_i();
    }
  }

  void synthesize(C* z, bool dual) const {
    const Index half = period_ / 2;
    C ends[2] = {C::zero(), C::zero()};
    if (basis == Basis::kAntireflective)
      ends[0] = z[places[0]] * T(period_), ends[1] = z[places[half]] * T(period_);
    if (basis == Basis::kDct2) {
      for (const auto [low, high, w] : pairs_) {
        const C a = z[low], b = z[high].times_i();
        z[low] = (a - b) * Complex<T>{w.re / 2, -w.im / 2};
        z[high] = (a + b) * Complex<T>{w.re / 2, w.im / 2};
      }
    } else if (basis == Basis::kDct1) {
      for (const Pair& pair : pairs_) z[pair.high] = z[pair.low];
    } else if (is_odd()) {
      z[fft_.place(0)] = z[fft_.place(half)] = C::zero();
      for (const Pair& pair : pairs_) {
        const C turned = z[pair.low].times_i();
        z[pair.low] = -turned, z[pair.high] = turned;
      }
    }
    fft_.backward(z, z + period_);
    if (basis == Basis::kDct1 && dual) z[0] = z[0] * T(.5), z[half] = z[half] * T(.5);
    if (basis == Basis::kAntireflective) {
      dual ? add_moments(z, ends, -1) : add_ramps(z, ends, 1);
      z[0] = ends[0], z[half] = ends[1];
    }
  }

 private:
  struct Pair {  // The places of a frequency and of its mirror image.
    Index low, high;
    Complex<T> twiddle;
  };

  bool is_odd() const { return basis == Basis::kDst1 || basis == Basis::kAntireflective; }

  Index period() const {
    if (basis == Basis::kNone) return 1;
    if (basis == Basis::kFourier || basis == Basis::kDct2) return n;
    require(n > 1, "this basis needs two samples");
    return basis == Basis::kDst1 ? 2 * n + 2 : 2 * n - 2;
  }

  // Add the straight line through the ends to the interior.
  void add_ramps(C* z, const C* ends, T sign) const {
    const C start = ends[0] * sign, slope = (ends[1] - ends[0]) * (sign / T(n - 1));
    for (Index j = 1; j < n - 1; ++j) z[j] = z[j] + (start + slope * T(j));
  }

  // Its transpose.
  void add_moments(const C* z, C* ends, T sign) const {
    C first = C::zero(), last = C::zero();
    for (Index j = 1; j < n - 1; ++j)
      first = first + z[j] * T(n - 1 - j), last = last + z[j] * T(j);
    ends[0] = ends[0] + first * (sign / T(n - 1)), ends[1] = ends[1] + last * (sign / T(n - 1));
  }

  const Index period_;
  const Fft<T> fft_;
  std::vector<Pair> pairs_;  // In the order of memory, which a cache can foresee.
};

}  // namespace jaxconv
