// Thin pieces of an array: kernels/bands.py and kernels/pieces.py define these routines.
#include "matrices.h"
#include "sweeps.h"

namespace jaxconv {
namespace {

struct Band {
  Index axis, start, width;
};

// Call visit(place in the picture, row of the band, place along it), in the picture's own order.
template <class Visit>
JAXCONV_INLINE void for_samples(Band band, Index height, Index width, Visit visit) {
  if (band.axis == 0) {
    for (Index i = 0; i < band.width; ++i)
      for (Index t = 0; t < width; ++t) visit((band.start + i) * width + t, i, t);
  } else {
    for (Index t = 0; t < height; ++t)
      for (Index i = 0; i < band.width; ++i) visit(t * width + band.start + i, i, t);
  }
}

// Multiply each frequency's n coefficients by its matrix, which `shared` neighbours have in common.
template <class T>
void multiply(const Sweeps<T>& sweeps, Cell<T>* work, T* matrices, Index entries, Index n,
              Index shared, bool is_factor, Cell<T>* v) {
  constexpr int W = kLanes<T>;
  Cell<T>* const out = v + n;
  for (Index vector = 0; vector * W * shared < sweeps.columns; ++vector) {
    const Lanes<T> lanes(matrices, entries, vector);
    for (Index offset = 0; offset < shared; ++offset) {
      const auto for_lanes = [&](auto move) {
        for (Index lane = 0, k = vector * W * shared + offset; lane < W && k < sweeps.columns;
             ++lane, k += shared) {
          Cell<T>* const line = work + k / W * sweeps.strip_stride;
          for (Index i = 0; i < n; ++i) move(line[i], k % W, i, lane);
        }
      };
      Cell<T>* const whole = work + vector * sweeps.strip_stride;
      if (shared > 1) {
        std::fill_n(v, n, Cell<T>::zero());
        for_lanes([=](Cell<T>& z, Index at, Index i, Index lane) {
          v[i].re[lane] = z.re[at], v[i].im[lane] = z.im[at];
        });
      }
      const Cell<T>* const from = shared > 1 ? v : whole;
      is_factor ? lanes.apply_factor(n, from, out) : lanes.apply(n, from, out);
      if (shared > 1) {
        for_lanes([=](Cell<T>& z, Index at, Index i, Index lane) {
          z.re[at] = out[i].re[lane], z.im[at] = out[i].im[lane];
        });
      } else {
        std::copy_n(out, n, whole);
      }
    }
  }
}

// (sums, pictures, each band's taper, its matrices) → the sums, plus each band's solve.
// The plan: the matrices' rows, `shared`, whether they are factors, the bands, and a band's axes.
template <class T>
void solve_bands(const Call& call) {
  const Array &x = call.inputs.at(1), &tapers = call.inputs.at(2), &matrices = call.inputs.at(3);
  const Array& sums = call.outputs.at(0);
  PlanReader plan(call);
  const Index n = plan.next(), shared = plan.next(), is_factor = plan.next();
  std::vector<Band> bands(plan.next());
  for (Band& band : bands) band = {plan.next(), plan.next(), plan.next()};
  const Index count = bands.size(), height = x.shape.at(1), width = x.shape.at(2);
  const Index size = tapers.shape.at(2), items = sums.size / (height * width);
  const std::vector<Index> shape = {1, n, 1, size};
  const Tiling tiling(plan, shape, shape);
  const Sweeps<T> sweeps(tiling, true, false);
  const Tile tile = tiling[0];
  const auto of_band = [=](const Array& array, Index item, Index band) {
    const Index each = array.size / (array.shape[0] * count);
    return array.data<T>() + (item % array.shape[0] * count + band) * each;
  };

  const auto solve = [&](Index item, Index b, T* lines, Cell<T>* work) {
    const T* const from = x.data<T>() + item % x.shape[0] * height * width;
    const T *const taper = of_band(tapers, item, b), scale = T(1 / sweeps.norm);
    T* const to = sums.data<T>() + item * height * width;
    Cell<T>* const z = work + sweeps.workspace_cells();
    std::fill_n(lines, n * size, T(0));
    for_samples(bands[b], height, width, [=](Index at, Index i, Index t) {
      lines[i * size + t] = scale * taper[t] * from[at];
    });
    sweeps.analyze_planes(lines, tile, 0, n, work, z);
    multiply(sweeps, work, of_band(matrices, item, b), matrices.shape.at(3), n, shared, is_factor,
             z + sweeps.line_cells);
    sweeps.synthesize_planes(lines, tile, 0, n, work, z);
    for_samples(bands[b], height, width,
                [=](Index at, Index i, Index t) { to[at] += taper[t] * lines[i * size + t]; });
  };

  // Bands across one axis do not overlap, so they can go side by side.
  const Team team = call.team.for_work(double(items * count * n * size * (16 + n)));
  const Index cells = sweeps.workspace_cells() + sweeps.line_cells + 2 * n;
  for (Index first = 0, stop = 0; first < count; first = stop) {
    while (stop < count && bands[stop].axis == bands[first].axis) ++stop;
    team.share(items * (stop - first), [&](Index begin, Index end) {
      const Scratch lines(n * size * Index(sizeof(T))), work(cells * Index(sizeof(Cell<T>)));
      for (Index i = begin; i < end; ++i)
        solve(i / (stop - first), first + i % (stop - first), lines.data<T>(),
              work.data<Cell<T>>());
    });
  }
}
JAXCONV_ROUTINE(solve_bands);

// (volumes, pieces…) → the volumes, plus the pieces. The plan: a volume's shape, and each start.
template <class T>
void add_pieces(const Call& call) {
  PlanReader plan(call);
  const Index depth = plan.next(), height = plan.next(), width = plan.next();
  std::vector<Index> starts;
  for (std::size_t i = 1; i < call.inputs.size(); ++i) {
    const Index plane = plan.next(), row = plan.next(), column = plan.next();
    starts.push_back((plane * height + row) * width + column);
  }
  const Array& sums = call.outputs.at(0);
  const Index volume = depth * height * width;
  call.team.for_work(double(sums.size)).share(sums.size / volume, [&](Index begin, Index end) {
    for (Index item = begin; item < end; ++item) {
      for (std::size_t i = 0; i < starts.size(); ++i) {
        const Array& piece = call.inputs[i + 1];
        const Index planes = piece.shape.at(1), rows = piece.shape.at(2), n = piece.shape.at(3);
        const T* from = piece.data<T>() + item % piece.shape[0] * planes * rows * n;
        for (Index plane = 0; plane < planes; ++plane) {
          T* to = sums.data<T>() + item * volume + starts[i] + plane * height * width;
          for (Index row = 0; row < rows; ++row, from += n, to += width) {
            Index k = 0;
            for (; k + kLanes<T> <= n; k += kLanes<T>) store(to + k, load(to + k) + load(from + k));
            for (; k < n; ++k) to[k] += from[k];
          }
        }
      }
    }
  });
}
JAXCONV_ROUTINE(add_pieces);

}  // namespace
}  // namespace jaxconv
