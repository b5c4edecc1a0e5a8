// Filtering in an eigenbasis. The first axis's transform, the product with the gain and the
// inverse all happen while a strip is in cache.
#include "sweeps.h"

namespace jaxconv {
namespace {

constexpr double kOperationsPerSample = 16;  // Roughly, for the choice to use threads.

// One line of cells along the first axis.
struct Line {
  const Tile& tile;
  Index strip, middle;
};

// A spectrum in its natural layout, as one line meets it. The axes of the array are groups of
// items and three more, of which the first two may have length 1.
template <class T>
class Columns {
  using C = Cell<T>;
  static constexpr int W = kLanes<T>;
  static constexpr Index kAhead = 12;  // Hardware does not foresee such long strides.

 public:
  Columns(const Sweeps<T>& sweeps, const Array& array, const Line& line)
      : is_complex_(array.is_complex), width_(sweeps.is_half && !is_complex_ ? W : 2 * W) {
    const Index numbers = is_complex_ ? 2 : 1, pitch = numbers * sweeps.columns;
    count_ = std::min(width_, pitch - line.strip * width_);
    stride_ = array.shape[1] > 1 ? array.shape[2] * pitch : 0;
    at_ = array.data<T>() + numbers * sweeps.tiling.group_start(line.tile, array) +
          (array.shape[2] > 1 ? line.middle * pitch : 0) + line.strip * width_;
  }

  // A real spectrum gives a factor for each part of a cell.
  JAXCONV_INLINE C read() {
    const T* const from = advance();
    const Vector<T> low = load_some(from, count_);
    const Vector<T> high = width_ == W ? low : load_some(from + W, count_ - W);
    if (!is_complex_) return {low, high};
    return {shuffle<EveryOther<0>>(low, high), shuffle<EveryOther<1>>(low, high)};
  }

  JAXCONV_INLINE void write(C value) {
    if (is_complex_)
      value = {shuffle<Zip<W, 1, 0>>(value.re, value.im),
               shuffle<Zip<W, 1, 1>>(value.re, value.im)};
    T* const to = advance();
    store_some(to, value.re, count_), store_some(to + W, value.im, count_ - W);
  }

 private:
  JAXCONV_INLINE T* advance() {
    __builtin_prefetch(at_ + kAhead * stride_);
    __builtin_prefetch(at_ + kAhead * stride_ + width_ - 1);
    return std::exchange(at_, at_ + stride_);
  }

  const bool is_complex_;
  const Index width_;
  Index count_, stride_;
  T* at_;
};

template <class T>
JAXCONV_INLINE Cell<T> part_by_part(Cell<T> a, Cell<T> b) {
  return {a.re * b.re, a.im * b.im};
}

// Call visit(begin, end, a line's buffer) on the bundles of planes in one side of a tile.
template <class T, class Visit>
void for_planes(const Sweeps<T>& sweeps, const Team& team, const Tile& tile, Window Span::* side,
                Visit visit) {
  const Index planes = (tile.spans[0]->*side).count;
  const Index bundle = sweeps.bundle((tile.spans[1]->*side).count);
  team.share(ceil_div(planes, bundle), [&](Index begin, Index end) {
    const Scratch line(sweeps.line_cells * sizeof(Cell<T>));
    for (Index i = begin; i < end; ++i)
      visit(i * bundle, std::min(planes, (i + 1) * bundle), line.data<Cell<T>>());
  });
}

// Analyse the first inputs of a call along two axes, let `step` work along the third, and
// synthesise the first outputs. It gets the line, its cells in the first array's workspace, and
// two buffers. Any `shifts` are two for each item, which are added to its input and its output.
template <class T>
void through_spectrum(const Call& call, const Sweeps<T>& sweeps, Index inputs, Index outputs,
                      const std::function<void(const Line&, Cell<T>*, Cell<T>*, Cell<T>*)>& step,
                      const T* shifts = nullptr) {
  using C = Cell<T>;
  const Index count = sweeps.tiling.count(), cells = sweeps.workspace_cells();
  const Index bytes = std::max(inputs, outputs) * cells * sizeof(C);
  // Many small tiles go to a thread each. Otherwise the threads share one tile at a time.
  const Team all = call.team.for_work(kOperationsPerSample * double(count * bytes / sizeof(T)));
  const bool apart = (count % all.size == 0 || count >= 4 * all.size) && bytes <= (8 << 20);
  const Team alone, &outer = apart ? all : alone, &team = apart ? alone : all;

  outer.share(count, [&](Index first, Index last) {
    const Scratch workspace(bytes);
    C* const work = workspace.data<C>();
    for (Index index = first; index < last; ++index) {
      const Tile tile = sweeps.tiling[index];
      for_planes(sweeps, team, tile, &Span::in, [&](Index begin, Index end, C* z) {
        for (Index i = 0; i < inputs; ++i)
          sweeps.analyze_planes(call.inputs[i].data<T>(), tile, begin, end, work + i * cells, z,
                                shifts ? shifts[2 * tile.item] : 0);
      });
      team.share(sweeps.strips * sweeps.transforms[1]->n, [&](Index begin, Index end) {
        const Scratch buffers(2 * sweeps.line_cells * sizeof(C));
        for (Index i = begin; i < end; ++i) {
          const Line line = {tile, i % sweeps.strips, i / sweeps.strips};
          step(line, work + line.strip * sweeps.strip_stride + line.middle, buffers.data<C>(),
               buffers.data<C>() + sweeps.line_cells);
        }
      });
      if (!outputs) continue;
      for_planes(sweeps, team, tile, &Span::out, [&](Index begin, Index end, C* z) {
        for (Index i = 0; i < outputs; ++i)
          sweeps.synthesize_planes(call.outputs[i].data<T>(), tile, begin, end, work + i * cells, z,
                                   shifts ? shifts[2 * tile.item + 1] : 0);
      });
    }
  });
}

// (inputs, their gains, the outputs' gains) → outputs, each synthesize(gain · Σ gain · analyze(x)).
// The plan: paired, transposed, the number of inputs, whether each gain is given, and the axes.
template <class T>
void filter(const Call& call) {
  using C = Cell<T>;
  PlanReader plan(call);
  const bool paired = plan.next(), transposed = plan.next();
  const Index inputs = plan.next(), outputs = call.outputs.size();
  std::vector<const Array*> gains;
  for (Index i = 0, next = inputs; i < inputs + outputs; ++i)
    gains.push_back(plan.next() ? &call.inputs.at(next++) : nullptr);
  const Tiling tiling(plan, call.inputs.at(0).shape, call.outputs.at(0).shape);
  const Sweeps<T> sweeps(tiling, paired, transposed);
  const Index cells = sweeps.workspace_cells(), stride = sweeps.plane_stride;

  const auto weigh = [&](const Line& line, const Array* gain, T scale, const C* from, C* to,
                         bool add) {
    const auto each = [&](auto product) {
      for (Index k : sweeps.transforms[0]->places)
        to[k] = add ? to[k] + product(from[k]) : product(from[k]);
    };
    if (!gain) return each([=](C z) { return z * scale; });
    Columns<T> columns(sweeps, *gain, line);
    const Vector<T> factor = Vector<T>{} + scale;
    const C scales(factor, transposed && gain->is_complex ? -factor : factor);
    if (gain->is_complex)
      return each([&](C z) { return z * part_by_part(columns.read(), scales); });
    each([&](C z) { return part_by_part(z, part_by_part(columns.read(), scales)); });
  };
  through_spectrum<T>(call, sweeps, inputs, outputs,
                      [&](const Line& line, C* work, C* sum, C* other) {
                        for (Index i = 0; i < inputs; ++i) {
                          C* const z = i ? other : sum;
                          sweeps.analyze_strided(0, line.tile, work + i * cells, stride, z);
                          weigh(line, gains[i], T(1 / sweeps.norm), z, sum, i > 0);
                        }
                        for (Index i = 0; i < outputs; ++i) {
                          C* const z = i + 1 < outputs ? other : sum;
                          if (z != sum || gains[inputs + i])
                            weigh(line, gains[inputs + i], 1, sum, z, false);
                          sweeps.synthesize_strided(0, line.tile, work + i * cells, stride, z);
                        }
                      });
}
JAXCONV_ROUTINE(filter);

// x → its coefficients, scaled as in bases.h, after any padding with zeros.
// The plan: paired, dual, and the axes.
template <class T>
void analyze(const Call& call) {
  using C = Cell<T>;
  PlanReader plan(call);
  const bool paired = plan.next(), dual = plan.next();
  const Tiling tiling(plan, call.inputs.at(0).shape, call.inputs.at(0).shape);
  const Sweeps<T> sweeps(tiling, paired, dual);
  const T scale = sweeps.is_half ? T(.5) : T(1);  // Telling two rows apart doubles them.
  through_spectrum<T>(call, sweeps, 1, 0, [&](const Line& line, C* work, C* z, C*) {
    sweeps.analyze_strided(0, line.tile, work, sweeps.plane_stride, z);
    Columns<T> columns(sweeps, call.outputs.at(0), line);
    for (Index k : sweeps.transforms[0]->places) columns.write(z[k] * scale);
  });
}
JAXCONV_ROUTINE(analyze);

constexpr Index kMostTerms = 64;  // As in routines.py.

// (b, left, right, λ and a floor, shifts) → b filtered with the gain conj(d) / (|d|² + λ), or 0
// where the divisor is at most floor². The eigenvalues d = left · right are made a line at a time,
// which saves writing and reading two arrays as large as b. The plan is the axes.
template <class T>
void damped_inverse(const Call& call) {
  using C = Cell<T>;
  using V = Vector<T>;
  const Array &left = call.inputs.at(1), &right = call.inputs.at(2), &levels = call.inputs.at(3);
  PlanReader plan(call);
  const Tiling tiling(plan, call.inputs[0].shape, call.outputs.at(0).shape);
  const Sweeps<T> sweeps(tiling, true, false);
  const Index terms = right.shape[1];
  require(terms <= kMostTerms, "the PSF has too many rows");

  const auto step = [&](const Line& line, C* work, C* z, C*) {
    sweeps.analyze_strided(0, line.tile, work, sweeps.plane_stride, z);
    Columns<T> columns(sweeps, right, line);
    C rows[kMostTerms];
    for (Index t = 0; t < terms; ++t) rows[t] = columns.read();
    const T* const level = levels.data<T>() + tiling.group_start(line.tile, levels);
    const T lam = level[0], least = level[1] * level[1], scale = T(1 / sweeps.norm);
    const auto inverse = [=](V power) { return power + lam > least ? scale / (power + lam) : V{}; };
    const auto each = [&](auto* weights, auto apply) {
      for (Index k : sweeps.transforms[0]->places) {
        C d = rows[0] * *weights++;
        for (Index t = 1; t < terms; ++t) d = d + rows[t] * *weights++;
        z[k] = apply(z[k], d);
      }
    };
    if (right.is_complex) {
      each(left.data<Complex<T>>(), [=](C value, C d) {
        const V factor = inverse(d.re * d.re + d.im * d.im);
        return value * C(d.re * factor, -d.im * factor);
      });
    } else if (sweeps.is_half) {
      each(left.data<T>(), [=](C value, C d) {
        const V gain = d.re * inverse(d.re * d.re);
        return part_by_part(value, C(gain, gain));
      });
    } else {
      each(left.data<T>(), [=](C value, C d) {
        return part_by_part(value, C(d.re * inverse(d.re * d.re), d.im * inverse(d.im * d.im)));
      });
    }
    sweeps.synthesize_strided(0, line.tile, work, sweeps.plane_stride, z);
  };
  through_spectrum<T>(call, sweeps, 1, 1, step, call.inputs.at(4).data<T>());
}
JAXCONV_ROUTINE(damped_inverse);

}  // namespace
}  // namespace jaxconv
