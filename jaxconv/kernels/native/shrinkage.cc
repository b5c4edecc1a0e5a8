// The priors' half of an ADMM step, a row at a time. methods/admm/relaxation.py defines it.
#include <array>
#include <cmath>

#include "simd.h"

namespace jaxconv {
namespace {

// The weights of the samples at −1, 0 and 1 in each filter: the derivatives of order 0, 1 and 2,
// and the three of the framelets, which always wrap around.
constexpr double kSlope = M_SQRT2 / 4;
constexpr double kTaps[6][3] = {{0, 1, 0},      {0, -1, 1},           {-1, 2, -1},
                                {.25, .5, .25}, {-kSlope, 0, kSlope}, {-.25, .5, -.25}};
constexpr Index kFirstFramelet = 3;

struct Extent {
  Index length;
  bool is_circular;

  // An axis that does not wrap repeats its ends, so that no difference crosses them.
  Index neighbour(Index i, Index step, Index filter) const {
    return is_circular || filter >= kFirstFramelet ? modulo(i + step, length)
                                                   : std::clamp<Index>(i + step, 0, length - 1);
  }
};

// One derivative along one axis: its filter, and the samples at which it is penalised.
struct Factor {
  Index filter, first, stop;
  bool covers(Index i) const { return first <= i && i < stop; }
};

struct Term {
  bool is_floor, joins_colours;
  Index first_part, parts;
};

struct Layout {
  Index planes;
  std::array<Extent, 3> axes;
  std::vector<Term> terms;
  std::vector<std::array<Factor, 3>> parts;

  explicit Layout(PlanReader plan) : planes(plan.next()) {
    for (Extent& axis : axes) axis = {plan.next(), plan.next() != 0};
    terms.resize(plan.next());
    for (Term& term : terms) {
      term = {plan.next() != 0, plan.next() != 0, Index(parts.size()), plan.next()};
      for (Index i = 0; i < term.parts; ++i) {
        for (Factor& f : parts.emplace_back()) f = {plan.next(), plan.next(), plan.next()};
      }
    }
  }
};

constexpr int kColours = 3, kMostParts = 6, kMostRows = 9;

// The rows that a derivative combines, by their offsets within a plane.
template <class T>
struct RowTaps {
  int count = 0;
  Index offset[kMostRows];
  T weight[kMostRows];
};

// Call body(start, count) on each vector of a row. The count is a constant in all but the last.
template <class T, class Body>
JAXCONV_INLINE void for_vectors(Index n, Body body) {
  Index i = 0;
  for (; i + kLanes<T> <= n; i += kLanes<T>) body(i, Index(kLanes<T>));
  if (i < n) body(i, n - i);
}

// Call body with the count as a constant, so that its loops unroll.
template <int Most, class Body>
JAXCONV_INLINE void with_constant(Index count, const Body& body) {
  if (count == Most) return body(std::integral_constant<int, Most>());
  if constexpr (Most > 1) with_constant<Most - 1>(count, body);
}

// The share of a vector that is left when it is shortened by the threshold.
template <class T>
JAXCONV_INLINE Vector<T> kept(Vector<T> squared, T threshold) {
  Vector<T> length = squared;
  JAXCONV_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) length[i] = std::sqrt(squared[i]);
  return length > threshold ? 1 - threshold / length : Vector<T>{};
}

// One thread's work on one group. Its buffers hold a row each, with room past both ends.
template <class T>
class Rows {
 public:
  Rows(const Call& call, const Layout& layout, Index group)
      : call_(call),
        layout_(layout),
        n_(layout.axes[2].length),
        pitch_(round_up(n_, kLanes<T>) + 2 * kLanes<T>),
        plane_(layout.axes[0].length * layout.axes[1].length * n_),
        start_(group * layout.planes * plane_),
        numbers_(call.inputs[1].data<T>() + group * call.inputs[1].shape[1]),
        buffers_(kFirstMask + layout.parts.size()),
        scratch_(buffers_ * pitch_ * sizeof(T)) {
    std::fill_n(scratch_.data<T>(), buffers_ * pitch_, T(0));
    for (Index part = 0; part < buffers_ - kFirstMask; ++part) {
      for (Index i = 0; i < n_; ++i) buffer(kFirstMask + part)[i] = layout.parts[part][2].covers(i);
    }
  }

  void run(Index slab, Index row) {
    const T* numbers = numbers_ + 1;
    for (const Term& term : layout_.terms) {
      RowTaps<T> taps[kMostParts];
      const T* masks[kMostParts];
      for (Index k = 0; k < term.parts; ++k) {
        const auto& factors = layout_.parts[term.first_part + k];
        const bool is_inside = factors[0].covers(slab) && factors[1].covers(row);
        taps[k] = row_taps(factors, slab, row);
        masks[k] = buffer(is_inside ? kFirstMask + term.first_part + k : kZeros);
      }
      const Index colours = term.joins_colours ? kColours : 1;
      for (Index plane = 0; plane < layout_.planes; plane += colours) {
        const Index here = (slab * layout_.axes[1].length + row) * n_;
        T* rests[kMostParts * kColours];
        auto for_each_row = [&](auto body) {
          for (Index k = 0; k < term.parts; ++k) {
            for (Index c = 0; c < colours; ++c) {
              body(k, k * colours + c, start_ + (plane + c) * plane_, term.first_part + k);
            }
          }
        };
        for_each_row([&](Index k, Index slot, Index base, Index part) {
          rests[slot] = call_.outputs[1 + part].data<T>() + base + here;
          differentiate(call_.inputs[0].data<T>() + base, taps[k], layout_.parts[part][2].filter,
                        call_.inputs[2 + part].data<T>() + base + here, buffer(slot));
        });
        if (term.joins_colours) {
          shrink<kColours>(term, masks, rests, numbers);
        } else if (term.parts == 1 && !term.is_floor) {
          shrink_alone(masks[0], rests[0], numbers);
        } else {
          shrink<1>(term, masks, rests, numbers);
        }
        for_each_row([&](Index k, Index slot, Index base, Index part) {
          pull(buffer(slot), taps[k], layout_.parts[part][2].filter,
               call_.outputs[0].data<T>() + base);
        });
      }
      numbers += 3;
    }
  }

 private:
  static constexpr Index kSpare = kMostParts * kColours, kZeros = kSpare + 1,
                         kFirstMask = kZeros + 1;

  T* buffer(Index slot) const { return scratch_.data<T>() + slot * pitch_ + kLanes<T>; }

  RowTaps<T> row_taps(const std::array<Factor, 3>& factors, Index slab, Index row) const {
    const auto& [slabs, rows, columns] = factors;
    const bool is_mixed = (slabs.filter == 1) + (rows.filter == 1) + (columns.filter == 1) == 2;
    RowTaps<T> taps;
    for (int i = -1; i <= 1; ++i) {
      for (int j = -1; j <= 1; ++j) {
        const double weight = kTaps[slabs.filter][i + 1] * kTaps[rows.filter][j + 1];
        if (weight == 0) continue;
        const Index first =
            layout_.axes[0].neighbour(slab, i, slabs.filter) * layout_.axes[1].length;
        taps.offset[taps.count] = (first + layout_.axes[1].neighbour(row, j, rows.filter)) * n_;
        taps.weight[taps.count++] = T(weight * (is_mixed ? M_SQRT2 : 1));
      }
    }
    return taps;
  }

  void extend(T* line, Index filter) const {
    line[-1] = line[layout_.axes[2].neighbour(0, -1, filter)];
    line[n_] = line[layout_.axes[2].neighbour(n_ - 1, 1, filter)];
  }

  // s = rest + relaxation · (the derivative of x).
  void differentiate(const T* x, const RowTaps<T>& taps, Index filter, const T* rest, T* s) const {
    T* const line = filter ? buffer(kSpare) : s;
    const Index n = n_;
    const T relaxation = numbers_[0];
    with_constant<kMostRows>(taps.count, [=](auto count) {
      for_vectors<T>(n, [=](Index i, Index lanes) __attribute__((always_inline)) {
        Vector<T> sum = filter ? Vector<T>{} : load_some(rest + i, lanes);
        JAXCONV_UNROLL
        for (int k = 0; k < decltype(count)::value; ++k) {
          sum += relaxation * taps.weight[k] * load_some(x + taps.offset[k] + i, lanes);
        }
        store(line + i, sum);
      });
    });
    if (!filter) return;
    extend(line, filter);
    const T before = T(kTaps[filter][0]), middle = T(kTaps[filter][1]), after = T(kTaps[filter][2]);
    for_vectors<T>(n, [=](Index i, Index lanes) __attribute__((always_inline)) {
      const Vector<T> filtered =
          before * load(line + i - 1) + middle * load(line + i) + after * load(line + i + 1);
      __builtin_prefetch(rest + i + n, 1);  // Hardware loses track of so many rows.
      store(s + i, load_some(rest + i, lanes) + filtered);
    });
  }

  // Store each new rest, and leave rho · (2u − s) in the place of s.
  template <int Colours>
  void shrink(Term term, const T* const* masks, T* const* rests, const T* numbers) const {
    const T relaxation = numbers_[0], rho = numbers[0], level = numbers[1], of_chroma = numbers[2];
    T* const first = buffer(0);
    const Index pitch = pitch_;
    for_vectors<T>(n_, [=](Index i, Index lanes) __attribute__((always_inline)) {
      Vector<T> greys[kMostParts], grey_power{}, tint_power{};
      for (Index k = 0; k < term.parts; ++k) {
        const T* s = first + k * Colours * pitch + i;
        const Vector<T> mask = load(masks[k] + i);
        greys[k] = load(s);
        if constexpr (Colours > 1) {
          greys[k] = (greys[k] + load(s + pitch) + load(s + 2 * pitch)) * (T(1) / Colours);
          for (int c = 0; c < Colours; ++c) {
            const Vector<T> tint = load(s + c * pitch) - greys[k];
            tint_power += mask * tint * tint;
          }
        }
        grey_power += mask * greys[k] * greys[k];
      }
      Vector<T> tint_share{}, share{};
      if constexpr (Colours > 1) tint_share = kept(tint_power, of_chroma);
      if (!term.is_floor)
        share = kept(T(Colours) * grey_power + tint_share * tint_share * tint_power, level);
      for (Index k = 0; k < term.parts; ++k) {
        for (int c = 0; c < Colours; ++c) {
          T* const row = first + (k * Colours + c) * pitch + i;
          const Vector<T> s = load(row);
          Vector<T> u = share * (Colours > 1 ? greys[k] + tint_share * (s - greys[k]) : s);
          if (term.is_floor) u = s > level ? s : level + Vector<T>{};
          u = load(masks[k] + i) > 0 ? u : s;
          store_some(rests[k * Colours + c] + i, s - relaxation * u, lanes);
          store(row, rho * (u + u - s));
        }
      }
    });
  }

  // The same for a term of one part, which needs no square root.
  void shrink_alone(const T* mask, T* rest, const T* numbers) const {
    const T relaxation = numbers_[0], rho = numbers[0], level = numbers[1];
    T* const row = buffer(0);
    for_vectors<T>(n_, [=](Index i, Index lanes) __attribute__((always_inline)) {
      const Vector<T> s = load(row + i),
                      most = load(mask + i) > 0 ? level + Vector<T>{} : Vector<T>{};
      const Vector<T> u = s - (s > most ? most : s < -most ? -most : s);
      store_some(rest + i, s - relaxation * u, lanes);
      store(row + i, rho * (u + u - s));
    });
  }

  // Add the derivative's transpose of the target to the pull.
  void pull(T* target, const RowTaps<T>& taps, Index filter, T* total) const {
    extend(target, filter);
    const T before = T(kTaps[filter][2]), middle = T(kTaps[filter][1]), after = T(kTaps[filter][0]);
    if (filter == 1 && !layout_.axes[2].is_circular) target[-1] = target[n_ - 1] = 0;
    const Index n = n_;
    with_constant<kMostRows>(taps.count, [=](auto count) {
      for_vectors<T>(n, [=](Index i, Index lanes) __attribute__((always_inline)) {
        Vector<T> value = load(target + i);
        if (filter)
          value = middle * value + before * load(target + i - 1) + after * load(target + i + 1);
        JAXCONV_UNROLL
        for (int k = 0; k < decltype(count)::value; ++k) {
          T* const to = total + taps.offset[k] + i;
          store_some(to, load_some(to, lanes) + taps.weight[k] * value, lanes);
        }
      });
    });
  }

  const Call& call_;
  const Layout& layout_;
  const Index n_, pitch_, plane_, start_;
  const T* const numbers_;  // The relaxation, then each term's rho, level and chroma threshold.
  const Index buffers_;
  Scratch scratch_;
};

// Inputs: x, the numbers, and each part of each rest. Outputs: the pull, and the new parts.
template <class T>
void shrinkage(const Call& call) {
  const Layout layout{PlanReader(call)};
  const Index groups = call.inputs[0].shape[0], slabs = layout.axes[0].length;
  const Team team = call.team.for_work(10.0 * call.inputs[0].size * layout.parts.size());
  T* const pull = call.outputs[0].data<T>();
  team.share(call.outputs[0].size,
             [&](Index begin, Index end) { std::fill(pull + begin, pull + end, T(0)); });
  // A slab adds to its neighbours' pull. So even bands go first, and odd ones after them.
  constexpr Index kMostPairs = 16;
  const Index pairs = std::min(slabs / 4, kMostPairs), bands = std::max<Index>(2 * pairs, 1);
  for (Index parity = 0; parity < std::min<Index>(bands, 2); ++parity) {
    const Index each = ceil_div(bands, 2);
    team.share(groups * each, [&](Index begin, Index end) {
      for (Index task = begin; task < end;) {
        Rows<T> rows(call, layout, task / each);
        do {
          const Index band = 2 * (task % each) + parity;
          for (Index slab = band * slabs / bands; slab < (band + 1) * slabs / bands; ++slab) {
            for (Index row = 0; row < layout.axes[1].length; ++row) rows.run(slab, row);
          }
        } while (++task < end && task % each);
      }
    });
  }
}

JAXCONV_ROUTINE(shrinkage);

}  // namespace
}  // namespace jaxconv
