// Small kernels, tap by tap: a convolution, its transpose, and the gradient of its kernel.
#include "simd.h"
#include "tiles.h"

namespace jaxconv {
namespace {

constexpr int kWidestBlock = 8;  // In vectors.

// A tile of the extended input, in scratch memory. Rows have room for vectors that overshoot.
template <class T>
class Patch {
 public:
  explicit Patch(const Tiling& tiling)
      : pitch(round_up(longest(tiling, 2), kLanes<T>) + (kWidestBlock + 2) * kLanes<T>),
        plane(pitch * longest(tiling, 1)),
        tiling_(tiling),
        memory_((plane * longest(tiling, 0) + kLanes<T>)*sizeof(T)) {}

  const Index pitch, plane;
  T* row(Index i, Index j) const { return origin_ + i * plane + j * pitch; }

  void fill(const T* x, const Tile& tile) {
    const Window &planes = tile.spans[0]->in, &rows = tile.spans[1]->in;
    const Span& columns = *tile.spans[2];
    origin_ = memory_.data<T>() + modulo(-columns.in.offset, kLanes<T>);  // To align the copies.
    const Index height = tile.spans[1]->length, width = columns.length + kLanes<T>;
    for (Index i = 0; i < tile.spans[0]->length; ++i) {
      const bool inside = holds(planes, i);
      for (Index j = 0; j < height; ++j) {
        if (inside && holds(rows, j))
          fill_row(row(i, j), x + tiling_.input_row(tile, i - planes.offset, j - rows.offset),
                   columns);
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
    do store(to + i, in_register(Vector<T>{}));
    while ((i += kLanes<T>) < count);
  }
  static void add(T* to, const T* from, const Term& term, Index count) {
    const T weight = T(term.weight);
    for (Index i = 0; i < count; i += kLanes<T>)
      store(to + i, load(to + i) + weight * load(from + i));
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
  T* origin_ = nullptr;
};

template <class T>
class Stencil {
  using V = Vector<T>;
  static constexpr int kRows = 4;     // With two vectors each, enough sums to hide their latency.
  static constexpr int kTallest = 7;  // So many weights fit the registers beside those sums.

 public:
  Stencil(const Tiling& tiling, const T* x)
      : tiling_(tiling), x_(x), patch_(tiling), lines_(kRows * patch_.pitch * sizeof(T)) {}

  void apply(const T* weights, T* y, const Tile& tile, const Tile& next) {
    patch_.fill(x_, tile);
    weights_ = weights;
    const Window &planes = tile.spans[0]->out, &rows = tile.spans[1]->out;
    const Span& columns = *tile.spans[2];
    const auto target = [&](Index i, Index j) {
      return y + tiling_.output_row(tile, i - planes.offset, j - rows.offset) + columns.out.first;
    };
    // Compute plane i of the results. Set plane `onto` to it or, with a weight, add it there.
    const auto fold_plane = [&](Index i, Index onto, Index weight) {
      for (Index j = rows.offset, end = j + rows.count; j < end;) {
        foresee(next, i - planes.offset, j - rows.offset - rows.count);
        const bool overlaps = j + kRows > end;  // That is harmless where rows are set.
        if (overlaps && (weight || rows.count < kRows)) {
          emit<1>(patch_.row(i, j), target(onto, j), columns, weight);
          ++j;
        } else {
          j = std::min(j, end - kRows);
          emit<kRows>(patch_.row(i, j), target(onto, j), columns, weight);
          j += kRows;
        }
      }
      for (const Term& term : rows.terms)
        emit<1>(patch_.row(i, term.halo), target(onto, term.inside), columns,
                term.weight * (weight ? weight : 1));
    };
    for (Index i = planes.offset; i < planes.offset + planes.count; ++i) fold_plane(i, i, 0);
    for (const Term& term : planes.terms) fold_plane(term.halo, term.inside, term.weight);
  }

 private:
  // Choose the rows of the next tile that are fetched from memory during this arithmetic.
  void foresee(const Tile& next, Index plane, Index from_end) {
    const Window &planes = next.spans[0]->in, &rows = next.spans[1]->in;
    const Index i = std::max<Index>(std::min(plane, planes.count - 1), 0);
    const Index j = std::max<Index>(rows.count + from_end, 0);
    ahead_ = x_ + tiling_.input_row(next, i, j) + next.spans[2]->in.first;
  }

  // Compute some rows, fold their ends in, and set the target to them or add a multiple.
  template <int Rows>
  void emit(const T* from, T* to, const Span& columns, Index weight) const {
    constexpr Index kBlock = block_vectors(Rows) * kLanes<T>;
    const Window& out = columns.out;
    const Index pitch = patch_.pitch, stride = tiling_.axes[2].outputs,
                end = out.offset + out.count;
    T* const lines = lines_.data<T>();
    const T factor = T(weight ? weight : 1);
    if (!weight && out.count >= kBlock) {
      correlate<Rows>(from + out.offset, to, stride, out.count);
      if (out.terms.empty()) return;
      correlate<Rows>(from, lines, pitch, round_up(out.offset, kBlock));
      correlate<Rows>(from + end, lines + end, pitch, round_up(columns.results - end, kBlock));
    } else {
      correlate<Rows>(from, lines, pitch, std::max(columns.results, kBlock));
      for (int r = 0; r < Rows; ++r) {
        T* const row = to + r * stride;
        const T* const line = lines + r * pitch + out.offset;
        for (Index i = 0; i < out.count; ++i) row[i] = (weight ? row[i] : 0) + factor * line[i];
      }
    }
    for (const Term& term : out.terms)
      for (int r = 0; r < Rows; ++r)
        to[r * stride + term.inside - out.offset] +=
            factor * T(term.weight) * lines[r * pitch + term.halo];
  }

  static constexpr int block_vectors(int rows) { return rows == 1 ? kWidestBlock : 2; }

  // The kernel is taken in bands of the largest height that divides its own.
  template <int Rows, int Height = Rows == 1 ? 1 : kTallest>
  JAXCONV_INLINE void correlate(const T* from, T* to, Index stride, Index count) const {
    if constexpr (Height > 1)
      if (tiling_.axes[1].taps % Height)
        return correlate<Rows, Height - 1>(from, to, stride, count);
    if constexpr (Height == 3)  // The commonest kernel is so short that its loops would dominate.
      if (tiling_.axes[0].taps == 1 && tiling_.axes[1].taps == 3 && tiling_.axes[2].taps == 3)
        return in_bands<Rows, Height, true>(from, to, stride, count);
    in_bands<Rows, Height, false>(from, to, stride, count);
  }

  template <int Rows, int Height, bool Square>
  __attribute__((noinline)) void in_bands(const T* from, T* to, Index stride, Index count) const {
    constexpr int kVectors = block_vectors(Rows);
    constexpr Index kBlock = kVectors * kLanes<T>;
    const Index depth = Square ? 1 : tiling_.axes[0].taps;
    const Index height = Square ? Height : tiling_.axes[1].taps;
    const Index width = Square ? Height : tiling_.axes[2].taps, pitch = patch_.pitch,
                plane = patch_.plane;
    const Index source_pitch = tiling_.axes[2].inputs;
    const T *const weights = weights_, *const ahead = ahead_;
    if (depth < 1 || height < 1 || width < 1) __builtin_unreachable();
    for (Index next = 0; next < count; next += kBlock) {
      const Index start = std::min(next, count - kBlock);
      V sums[Rows][kVectors] = {};
      for (Index i = 0; i < depth; ++i)
        for (Index j = 0; j < height; j += Height)
          accumulate<Height>(sums, from + i * plane + j * pitch + start, pitch,
                             weights + (i * height + j) * width, width);
      JAXCONV_UNROLL
      for (int r = 0; r < Rows; ++r) {
        __builtin_prefetch(ahead + r * source_pitch + start, 0, 2);
        __builtin_prefetch(to + (r + Rows) * stride + start, 1, 2);
        JAXCONV_UNROLL
        for (int v = 0; v < kVectors; ++v)
          store(to + r * stride + start + v * kLanes<T>, sums[r][v]);
      }
    }
  }

  // Add `Height` rows of weights. Each vector of samples serves every sum that it reaches.
  template <int Height, int Rows, int Vectors>
  JAXCONV_INLINE static void accumulate(V (&sums)[Rows][Vectors], const T* from, Index pitch,
                                        const T* weights, Index width) {
#pragma GCC unroll 3
    for (Index k = 0; k < width; ++k, ++from, ++weights) {
      T column[Height];
      JAXCONV_UNROLL
      for (int j = 0; j < Height; ++j) column[j] = weights[j * width];
      JAXCONV_UNROLL
      for (int j = 0; j < Rows + Height - 1; ++j) {
        JAXCONV_UNROLL
        for (int v = 0; v < Vectors; ++v) {
          const V samples = in_register(load(from + j * pitch + v * kLanes<T>));
          JAXCONV_UNROLL
          for (int r = 0; r < Rows; ++r)
            if (0 <= j - r && j - r < Height) sums[r][v] += samples * column[j - r];
        }
      }
    }
  }

  const Tiling& tiling_;
  const T *const x_, *weights_ = nullptr, *ahead_ = nullptr;
  Patch<T> patch_;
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
    Stencil<T> worker(tiling, x.data<T>());
    for (Index index = begin; index < end; ++index) {
      const Tile tile = tiling[index];
      worker.apply(&weights[tiling.group_start(tile, kernel)], y.data<T>(), tile,
                   tiling[std::min(index + 1, end - 1)]);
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
      const T *const data = y + tiling.output_row(tile, i, j) + columns.first,
                     *row = patch.row(i, j);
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
    Patch<T> patch(tiling);
    std::vector<Index> offsets(padded);
    for (Index t = 0; t < taps; ++t)  // The kernel's last tap meets the patch's first sample.
      offsets[taps - 1 - t] =
          t / width / height * patch.plane + t / width % height * patch.pitch + t % width;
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
    for (Index part = 0; part < parts; ++part)
      total += totals[(i / taps * parts + part) * padded + i % taps];
    kernel.data<T>()[i] = T(total);
  }
}
JAXCONV_ROUTINE(kernel_gradient);

}  // namespace
}  // namespace jaxconv
