// Filtering in an eigenbasis. The first axis's transform, the product with the gain and the
// inverse all happen while a strip is in cache.
#include "sweeps.h"

namespace jaxconv {
namespace {

constexpr double kOperationsPerSample = 16;  // Roughly, for the choice to use threads.

// A gain in its natural layout: groups of items, then three axes, of which the first two may have
// length 1. With no array it is 1.
template <class T>
struct Gain {
  using C = Cell<T>;
  static constexpr int W = kLanes<T>;
  const Array* array;

  // Call use(place, gain · z[place]) along the first axis of one strip.
  template <class Use>
  JAXCONV_INLINE void apply(const Sweeps<T>& sweeps, Index start, Index j, Index strip, T scale,
                            bool conjugate, const C* z, Use use) const {
    const std::vector<Index>& places = sweeps.transforms[0]->places;
    if (!array) {
      for (Index place : places) use(place, z[place] * scale);
      return;
    }
    const Index numbers = array->is_complex ? 2 : 1, pitch = numbers * sweeps.columns;
    const Index width = sweeps.is_half ? numbers * W : 2 * W, rest = pitch - strip * width;
    const Index stride = array->shape[1] > 1 ? array->shape[2] * pitch : 0;
    const T* gain = array->data<T>() + numbers * start + (array->shape[2] > 1 ? j * pitch : 0) + strip * width;
    const T imaginary_scale = conjugate ? -scale : scale;
    for (Index place : places) {
      __builtin_prefetch(gain + kAhead * stride), __builtin_prefetch(gain + kAhead * stride + width - 1);
      const Vector<T> low = load_some(gain, rest);
      const Vector<T> high = width == W ? low : load_some(gain + W, rest - W);
      if (numbers == 2)
        use(place, z[place] * C(shuffle<EveryOther<0>>(low, high) * scale,
                                shuffle<EveryOther<1>>(low, high) * imaginary_scale));
      else
        use(place, C(z[place].re * (low * scale), z[place].im * (high * scale)));
      gain += stride;
    }
  }

  static constexpr Index kAhead = 12;  // Hardware does not foresee such long strides.
};

// Call run(tile, team, workspace) for each tile. Many tiles go to a thread each, and few are shared.
template <class T, class Run>
void for_tiles(const Call& call, const Tiling& tiling, Index workspace_cells, Run run) {
  const Index count = tiling.count(), bytes = workspace_cells * sizeof(Cell<T>);
  const Team all = call.team.for_work(kOperationsPerSample * double(count * bytes / sizeof(T)));
  const bool is_even = count % all.size == 0 || count >= 4 * all.size;
  const bool apart = is_even && bytes <= (8 << 20);
  const Team alone, &outer = apart ? all : alone, &inner = apart ? alone : all;
  outer.share(count, [&](Index begin, Index end) {
    const Scratch workspace(bytes);
    for (Index index = begin; index < end; ++index) run(tiling[index], inner, workspace.data<Cell<T>>());
  });
}

// Call visit(begin, end, line buffer) on the bundles of planes of a tile's windows.
template <class T, class Visit>
void for_planes(const Sweeps<T>& sweeps, const Team& team, Index planes, Index rows, Visit visit) {
  const Index bundle = sweeps.bundle(rows);
  team.share(ceil_div(planes, bundle), [&](Index begin, Index end) {
    const Scratch line(sweeps.line_cells * sizeof(Cell<T>));
    for (Index i = begin; i < end; ++i)
      visit(i * bundle, std::min(planes, (i + 1) * bundle), line.data<Cell<T>>());
  });
}

// Call visit(strip, j, offset in the workspace, two line buffers) on each line of the first axis.
template <class T, class Visit>
void for_lines(const Sweeps<T>& sweeps, const Team& team, Visit visit) {
  team.share(sweeps.strips * sweeps.transforms[1]->n, [&](Index begin, Index end) {
    const Scratch lines(2 * sweeps.line_cells * sizeof(Cell<T>));
    for (Index i = begin; i < end; ++i) {
      const Index strip = i % sweeps.strips, j = i / sweeps.strips;
      visit(strip, j, strip * sweeps.strip_stride + j, lines.data<Cell<T>>());
    }
  });
}

template <class T>
void analyze_tile(const Sweeps<T>& sweeps, const Team& team, const Array& x, const Tile& tile,
                  Cell<T>* work) {
  for_planes(sweeps, team, tile.spans[0]->in.count, tile.spans[1]->in.count,
             [&](Index begin, Index end, Cell<T>* z) {
               sweeps.analyze_planes(x.data<T>(), tile, begin, end, work, z);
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
  std::vector<Gain<T>> gains;
  for (Index i = 0, next = inputs; i < inputs + outputs; ++i)
    gains.push_back({plan.next() ? &call.inputs.at(next++) : nullptr});
  const Tiling tiling(plan, call.inputs.at(0).shape, call.outputs.at(0).shape);
  const Sweeps<T> sweeps(tiling, paired, transposed);
  const Index cells = sweeps.workspace_cells(), stride = sweeps.plane_stride;
  const T scale = T(1 / sweeps.norm);

  for_tiles<T>(call, tiling, cells * std::max(inputs, outputs), [&](const Tile& tile, const Team& team, C* work) {
    for (Index i = 0; i < inputs; ++i) analyze_tile(sweeps, team, call.inputs[i], tile, work + i * cells);
    for_lines(sweeps, team, [&](Index strip, Index j, Index offset, C* total) {
      C* const other = total + sweeps.line_cells;
      const auto weigh = [&](const Gain<T>& gain, T factor, const C* from, C* to, bool add) {
        const Index start = gain.array ? tiling.group_start(tile, *gain.array) : 0;
        gain.apply(sweeps, start, j, strip, factor, transposed, from, [=](Index place, C value) {
          to[place] = add ? to[place] + value : value;
        });
      };
      for (Index i = 0; i < inputs; ++i) {
        C* const z = i ? other : total;
        sweeps.analyze_strided(0, tile, work + i * cells + offset, stride, z);
        weigh(gains[i], scale, z, total, i > 0);
      }
      for (Index i = 0; i < outputs; ++i) {
        C* const z = i + 1 < outputs ? other : total;
        if (z != total || gains[inputs + i].array) weigh(gains[inputs + i], 1, total, z, false);
        sweeps.synthesize_strided(0, tile, work + i * cells + offset, stride, z);
      }
    });
    for (Index i = 0; i < outputs; ++i)
      for_planes(sweeps, team, tile.spans[0]->out.count, tile.spans[1]->out.count,
                 [&](Index begin, Index end, C* z) {
                   sweeps.synthesize_planes(call.outputs[i].data<T>(), tile, begin, end, work + i * cells, z);
                 });
  });
}
JAXCONV_ROUTINE(filter);

// x → the half spectrum of x padded with zeros, as from `rfftn`. The plan: paired, and the axes.
template <class T>
void half_spectrum(const Call& call) {
  using C = Cell<T>;
  constexpr int W = kLanes<T>;
  const Array &x = call.inputs.at(0), &spectrum = call.outputs.at(0);
  PlanReader plan(call);
  const bool paired = plan.next();
  const Tiling tiling(plan, x.shape, x.shape);
  const Sweeps<T> sweeps(tiling, paired, false);
  const Index pitch = 2 * sweeps.columns, stride = spectrum.shape.at(2) * pitch;
  const Team team = call.team.for_work(kOperationsPerSample * double(spectrum.size) / 2);
  const Scratch work(sweeps.workspace_cells() * sizeof(C));
  for (Index item = 0; item < tiling.items; ++item) {
    const Tile tile = tiling[item];
    analyze_tile(sweeps, team, x, tile, work.data<C>());
    for_lines(sweeps, team, [&](Index strip, Index j, Index offset, C* z) {
      sweeps.analyze_strided(0, tile, work.data<C>() + offset, sweeps.plane_stride, z);
      T* to = spectrum.data<T>() + item * spectrum.shape[1] * stride + j * pitch + strip * 2 * W;
      const Index count = std::min<Index>(2 * W, pitch - strip * 2 * W);
      for (Index place : sweeps.transforms[0]->places) {
        const C value = z[place] * T(.5);  // Telling two rows apart doubled them.
        T numbers[2 * W];
        store(numbers, shuffle<Zip<W, 1, 0>>(value.re, value.im));
        store(numbers + W, shuffle<Zip<W, 1, 1>>(value.re, value.im));
        copy_row(to, numbers, count);
        to += stride;
      }
    });
  }
}
JAXCONV_ROUTINE(half_spectrum);

}  // namespace
}  // namespace jaxconv
