// Small kernels, tap by tap: a convolution, its transpose, and the gradient of its kernel.
#include "simd.h"
#include "tiles.h"

namespace jaxconv {
namespace {

constexpr int kVectors = 4;  // Two rows of this many sums hide the latency of a multiply-add.

// A tile of the extended input, in scratch memory. Rows have room for vectors that overshoot.
template <class T>
class Patch {
 public:
  explicit Patch(const Tiling& tiling)
      : pitch(round_up(longest(tiling, 2), kLanes<T>) + (kVectors + 1) * kLanes<T>),
        plane(pitch * longest(tiling, 1)),
        tiling_(tiling),
        memory_(plane * longest(tiling, 0) * sizeof(T)) {}

  const Index pitch, plane;
  T* row(Index i, Index j) const { return memory_.data<T>() + i * plane + j * pitch; }

  void fill(const T* x, const Tile& tile) const {
    const Window &planes = tile.spans[0]->in, &rows = tile.spans[1]->in;
    const Span& columns = *tile.spans[2];
    const Index height = tile.spans[1]->length, width = columns.length + kLanes<T>;
    for (Index i = 0; i < tile.spans[0]->length; ++i) {
      const bool inside = holds(planes, i);
      for (Index j = 0; j < height; ++j) {
        if (inside && holds(rows, j))
          fill_row(row(i, j), x + tiling_.input_row(tile, i - planes.offset, j - rows.offset), columns);
        else
          clear(row(i, j), width);
      }
      for (const Term& term : rows.terms) add(row(i, term.halo), row(i, term.inside), term, width);
    }
    for (const Term& term : planes.terms)
      for (Index j = 0; j < height; ++j) add(row(term.halo, j), row(term.inside, j), term, width);
  }

 private:
  static Index longest(const Tiling& tiling, int axis) {
    return tiling.axes[axis].spans.back().length;
  }
  static bool holds(const Window& window, Index i) {
    return window.offset <= i && i < window.offset + window.count;
  }
  JAXCONV_INLINE static void clear(T* to, Index count) {
    Index i = 0;
    do store(to + i, Vector<T>{});
    while ((i += kLanes<T>) < count);
  }
  static void add(T* to, const T* from, const Term& term, Index count) {
    const T weight = T(term.weight);
    for (Index i = 0; i < count; i += kLanes<T>) store(to + i, load(to + i) + weight * load(from + i));
  }

  void fill_row(T* to, const T* from, const Span& span) const {
    const Index end = span.in.offset + span.in.count;
    clear(to, span.in.offset);
    clear(to + end, span.length + 2 * kLanes<T> - end);
    tiling_.axes[2].for_runs(span.in, [&](Index first, Index offset, Index count) {
      copy_row(to + offset, from + first, count);
    });
    for (const Term& term : span.in.terms)
      to[term.halo] += T(term.weight) * from[span.in.first + term.inside - span.in.offset];
  }

  const Tiling& tiling_;
  const Scratch memory_;
};

template <class T>
class Stencil {
  using V = Vector<T>;
  static constexpr Index kBlock = kVectors * kLanes<T>;

 public:
  explicit Stencil(const Tiling& tiling)
      : tiling_(tiling),
        patch_(tiling),
        taps_{tiling.axes[0].taps, tiling.axes[1].taps, tiling.axes[2].taps},
        lines_(2 * patch_.pitch * sizeof(T)) {}

  void apply(const T* x, const T* weights, T* y, const Tile& tile) const {
    patch_.fill(x, tile);
    const Window &planes = tile.spans[0]->out, &rows = tile.spans[1]->out;
    const Span& columns = *tile.spans[2];
    const auto target = [&](Index i, Index j) {
      return y + tiling_.output_row(tile, i - planes.offset, j - rows.offset) + columns.out.first;
    };
    // Compute plane i of the results. Set plane `onto` to it or, with a weight, add it there.
    const auto fold_plane = [&](Index i, Index onto, Index weight) {
      const Index end = rows.offset + rows.count;
      Index j = rows.offset;
      for (; j + 2 <= end; j += 2)
        emit<2>(patch_.row(i, j), weights, {target(onto, j), target(onto, j + 1)}, columns, weight);
      if (j < end) emit<1>(patch_.row(i, j), weights, {target(onto, j)}, columns, weight);
      for (const Term& term : rows.terms)
        emit<1>(patch_.row(i, term.halo), weights, {target(onto, term.inside)}, columns,
                term.weight * (weight ? weight : 1));
    };
    for (Index i = planes.offset; i < planes.offset + planes.count; ++i) fold_plane(i, i, 0);
    for (const Term& term : planes.terms) fold_plane(term.halo, term.inside, term.weight);
  }

 private:
  // Compute some rows, fold their ends in, and set the targets to them or add a multiple.
  template <int Rows>
  void emit(const T* from, const T* weights, std::array<T*, Rows> targets, const Span& columns,
            Index weight) const {
    const Window& out = columns.out;
    if (!weight && out.terms.empty() && out.count >= kBlock)
      return correlate<Rows>(from + out.offset, weights, targets, out.count);
    std::array<T*, Rows> lines;
    for (int r = 0; r < Rows; ++r) lines[r] = lines_.data<T>() + r * patch_.pitch;
    correlate<Rows>(from, weights, lines, std::max(columns.results, kBlock));
    for (int r = 0; r < Rows; ++r) {
      T* const to = targets[r];
      const T *const line = lines[r], *const inside = line + out.offset;
      const T factor = T(weight ? weight : 1);
      if (weight)
        for (Index i = 0; i < out.count; ++i) to[i] += factor * inside[i];
      else
        copy_row(to, inside, out.count);
      for (const Term& term : out.terms)
        to[term.inside - out.offset] += factor * T(term.weight) * line[term.halo];
    }
  }

  template <int Rows>
  __attribute__((noinline)) void correlate(const T* from, const T* weights,
                                           std::array<T*, Rows> to, Index count) const {
    const auto [depth, height, width] = taps_;
    const Index pitch = patch_.pitch, plane = patch_.plane;
    for (Index next = 0; next < count; next += kBlock) {
      const Index start = std::min(next, count - kBlock);
      V sums[Rows][kVectors] = {};
      for (Index i = 0; i < depth; ++i) {
        const T *row = from + i * plane + start, *w = weights + i * height * width;
        accumulate<0, 1>(sums, row, w, width);
        for (Index j = 1; j < height; ++j) accumulate<0, Rows>(sums, row += pitch, w += width, width);
        if constexpr (Rows == 2) accumulate<1, 2>(sums, row + pitch, w + width, width);
      }
      JAXCONV_UNROLL
      for (int r = 0; r < Rows; ++r) {
        JAXCONV_UNROLL
        for (int v = 0; v < kVectors; ++v) store(to[r] + start + v * kLanes<T>, sums[r][v]);
      }
    }
  }

  // One row of the input serves the rows of results from Begin to End, each with its own weights.
  template <int Begin, int End>
  JAXCONV_INLINE static void accumulate(V (*sums)[kVectors], const T* row, const T* w, Index width) {
    Index k = 0;
    do {
      JAXCONV_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        const V samples = load(row + k + v * kLanes<T>);
        JAXCONV_UNROLL
        for (int r = Begin; r < End; ++r) sums[r][v] += samples * w[k - r * width];
      }
    } while (++k < width);
  }

  const Tiling& tiling_;
  const Patch<T> patch_;
  const std::array<Index, 3> taps_;
  const Scratch lines_;
};

// A sample's trip through memory costs about as much as this many taps.
constexpr double kTrafficTaps = 8;

// (x, kernel) → y. The plan is whether to flip the kernel, then the axes.
template <class T>
void stencil(const Call& call) {
  const Array &x = call.inputs.at(0), &kernel = call.inputs.at(1), &y = call.outputs.at(0);
  PlanReader plan(call);
  const bool flip = plan.next();
  const Tiling tiling(plan, x.shape, y.shape);
  const Index taps = kernel.size / kernel.shape[0];
  std::vector<T> weights(kernel.data<T>(), kernel.data<T>() + kernel.size);
  for (auto group = weights.begin(); flip && group != weights.end(); group += taps)
    std::reverse(group, group + taps);
  const Team team = call.team.for_work(double(y.size) * (double(taps) + kTrafficTaps) / 3);
  team.share(tiling.count(), [&](Index begin, Index end) {
    const Stencil<T> worker(tiling);
    for (Index index = begin; index < end; ++index) {
      const Tile tile = tiling[index];
      worker.apply(x.data<T>(), &weights[tiling.group_start(tile, kernel)], y.data<T>(), tile);
    }
  });
}
JAXCONV_ROUTINE(stencil);

constexpr int kTapsAtOnce = 9;

// totals[t] += Σ y[i] · patch[i + offsets[t]] over one tile, for kTapsAtOnce taps.
template <class T>
void add_products(const Patch<T>& patch, const T* y, const Tiling& tiling, const Tile& tile,
                  const Index* offsets, double* totals) {
  const Window& columns = tile.spans[2]->out;
  Vector<T> sums[kTapsAtOnce] = {};
  for (Index i = 0; i < tile.spans[0]->results; ++i) {
    for (Index j = 0; j < tile.spans[1]->results; ++j) {
      const T *const data = y + tiling.output_row(tile, i, j) + columns.first, *row = patch.row(i, j);
      for (Index k = 0; k < columns.count; k += kLanes<T>, row += kLanes<T>) {
        const Vector<T> samples = load_some(data + k, columns.count - k);
        JAXCONV_UNROLL
        for (int t = 0; t < kTapsAtOnce; ++t) sums[t] += samples * load(row + offsets[t]);
      }
    }
  }
  JAXCONV_UNROLL
  for (int t = 0; t < kTapsAtOnce; ++t) {
    T lanes[kLanes<T>];
    store(lanes, sums[t]);
    for (T lane : lanes) totals[t] += lane;
  }
}

// (x, y) → the gradient of Σ y · convolve(x, kernel) for each group's kernel.
template <class T>
void kernel_gradient(const Call& call) {
  const Array &x = call.inputs.at(0), &y = call.inputs.at(1), &kernel = call.outputs.at(0);
  PlanReader plan(call);
  const Tiling tiling(plan, x.shape, y.shape);
  const Index groups = kernel.shape[0], taps = kernel.size / groups;
  const Index height = tiling.axes[1].taps, width = tiling.axes[2].taps;
  // Partial sums are split the same way for any number of threads, so results repeat exactly.
  const Index tiles = tiling.count() / groups, parts = std::min(tiles, ceil_div(64, groups));
  const Index padded = round_up(taps, kTapsAtOnce);
  std::vector<double> totals(groups * parts * padded);
  const Team team = call.team.for_work(double(y.size) * (double(taps) + kTrafficTaps) / 3);
  team.share(groups * parts, [&](Index begin, Index end) {
    const Patch<T> patch(tiling);
    std::vector<Index> offsets(padded);
    for (Index t = 0; t < taps; ++t)  // The kernel's last tap meets the patch's first sample.
      offsets[taps - 1 - t] = t / width / height * patch.plane + t / width % height * patch.pitch + t % width;
    for (Index part = begin; part < end; ++part) {
      for (Index index = tiles * part / parts; index < tiles * (part + 1) / parts; ++index) {
        const Tile tile = tiling[index];
        patch.fill(x.data<T>(), tile);
        for (Index t = 0; t < taps; t += kTapsAtOnce)
          add_products(patch, y.data<T>(), tiling, tile, &offsets[t], &totals[part * padded + t]);
      }
    }
  });
  for (Index i = 0; i < kernel.size; ++i) {
    double total = 0;
    for (Index part = 0; part < parts; ++part) total += totals[(i / taps * parts + part) * padded + i % taps];
    kernel.data<T>()[i] = T(total);
  }
}
JAXCONV_ROUTINE(kernel_gradient);

}  // namespace
}  // namespace jaxconv
