// A tile's way into and out of its spectrum, along the last two of its three axes.
//
// Rows are transposed in registers, so that vectors run across them, and two sets of rows share a
// complex transform. Their coefficients go to a workspace in strips, one cell wide, in which the
// other axes need no transposing. A cell then holds `kLanes` complex columns of a half spectrum,
// or twice as many real ones.
#pragma once

#include "bases.h"
#include "tiles.h"

namespace jaxconv {

template <class T>
class Sweeps {
  using C = Cell<T>;
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

 public:
  // `paired` is false where the rows are items of a batch, which must never mix.
  Sweeps(const Tiling& tiles, bool paired, bool dual)
      : tiling(tiles), group_(paired ? 2 * W : W), dual_(dual) {
    for (const Axis& axis : tiling.axes) {
      transforms.push_back(Transform<T>::get(Basis(axis.basis), axis.size));
      line_cells = std::max(line_cells, transforms.back()->cells());
      norm *= transforms.back()->norm();
    }
    is_half = transforms[2]->basis == Basis::kFourier;
    columns = is_half ? transforms[2]->n / 2 + 1 : transforms[2]->n;
    strips = ceil_div(columns, is_half ? W : 2 * W);
    Index planes = 0;
    for (const Span& span : tiling.axes[0].spans)
      planes = std::max({planes, span.in.count, span.out.count});
    plane_stride = transforms[1]->n | 1;  // Odd strides spread over the sets of a cache.
    strip_stride = planes * plane_stride | 1;
    if (is_half) norm *= 2;
  }

  const Tiling& tiling;
  std::vector<std::shared_ptr<const Transform<T>>> transforms;
  bool is_half;
  Index columns, strips, plane_stride, strip_stride, line_cells = 0;
  double norm = 1;

  Index workspace_cells() const { return strips * strip_stride; }

  // Planes go in bundles, which have enough rows to fill the vectors.
  Index bundle(Index rows) const {
    return rows % group_ == 0 || rows > 8 * group_ ? 1
           : rows == 1                             ? group_
                                                   : ceil_div(8 * group_, rows);
  }

  // `shift` is added to each sample on its way in, or in `synthesize_planes` on its way out.
  void analyze_planes(const T* x, const Tile& tile, Index begin, Index end, C* work, C* z,
                      T shift = 0) const {
    const Window& in = tile.spans[2]->in;
    const Index height = tile.spans[1]->in.count;
    for (Index row = begin * height; row < end * height; row += group_) {
      const Index count = std::min(group_, end * height - row);
      const T* rows[2 * W];
      Index cells[2 * W];
      for (Index r = 0, i = row / height, j = row % height; r < count; ++r) {
        rows[r] = x + tiling.input_row(tile, i, j), cells[r] = i * plane_stride + j;
        if (++j == height) j = 0, ++i;
      }
      tiling.axes[2].for_runs(in, [&](Index first, Index offset, Index length) {
        read_rows(rows, count, first, length, &transforms[2]->slots[offset], z);
      });
      add(shift, in, z);
      analyze_line(2, in, z);
      write_strips(z, cells, count, work);
    }
    for_middle_lines(begin, end, work, [&](C* line) {
      analyze_strided(1, tile, line, 1, z);
      for (Index place : transforms[1]->places) *line++ = z[place];
    });
  }

  void synthesize_planes(T* y, const Tile& tile, Index begin, Index end, C* work, C* z,
                         T shift = 0) const {
    for_middle_lines(begin, end, work, [&](C* line) {
      const C* from = line;
      for (Index place : transforms[1]->places) z[place] = *from++;
      synthesize_strided(1, tile, line, 1, z);
    });
    const Window& out = tile.spans[2]->out;
    const Index height = tile.spans[1]->out.count;
    for (Index row = begin * height; row < end * height; row += group_) {
      const Index count = std::min(group_, end * height - row);
      T* rows[2 * W];
      Index cells[2 * W];
      for (Index r = 0, i = row / height, j = row % height; r < count; ++r) {
        rows[r] = y + tiling.output_row(tile, i, j) + out.first, cells[r] = i * plane_stride + j;
        if (++j == height) j = 0, ++i;
      }
      read_strips(z, cells, count, work);
      synthesize_line(2, out, z);
      add(shift, out, z);
      write_rows(rows, count, out.count, &transforms[2]->slots[out.offset], z);
    }
  }

  // From a line of the workspace to its coefficients in z, and back.
  void analyze_strided(int axis, const Tile& tile, const C* line, Index stride, C* z) const {
    const Window& in = tile.spans[axis]->in;
    const Index* const slots = transforms[axis]->slots.data() + in.offset;
    for (Index i = 0; i < in.count; ++i) z[slots[i]] = line[i * stride];
    analyze_line(axis, in, z);
  }

  void synthesize_strided(int axis, const Tile& tile, C* line, Index stride, C* z) const {
    const Window& out = tile.spans[axis]->out;
    synthesize_line(axis, out, z);
    const Index* const slots = transforms[axis]->slots.data() + out.offset;
    for (Index i = 0; i < out.count; ++i) line[i * stride] = z[slots[i]];
  }

 private:
  void add(T shift, const Window& window, C* z) const {
    const Index* const slots = transforms[2]->slots.data() + window.offset;
    const C shifts(V{} + shift, V{} + shift);
    for (Index i = 0; shift != 0 && i < window.count; ++i) z[slots[i]] = z[slots[i]] + shifts;
  }

  // Only a Fourier axis has halos or padding, and its slots are in order.
  void analyze_line(int axis, const Window& in, C* z) const {
    std::fill(z, z + in.offset, C::zero());
    std::fill(z + in.offset + in.count, z + transforms[axis]->n, C::zero());
    for (const Term& term : in.terms) z[term.halo] = z[term.halo] + z[term.inside] * T(term.weight);
    transforms[axis]->analyze(z, dual_);
  }

  void synthesize_line(int axis, const Window& out, C* z) const {
    transforms[axis]->synthesize(z, dual_);
    for (const Term& term : out.terms)
      z[term.inside] = z[term.inside] + z[term.halo] * T(term.weight);
  }

  template <class Visit>
  void for_middle_lines(Index begin, Index end, C* work, Visit visit) const {
    if (transforms[1]->basis == Basis::kNone) return;
    for (Index strip = 0; strip < strips; ++strip)
      for (Index i = begin; i < end; ++i) visit(work + strip * strip_stride + i * plane_stride);
  }

  JAXCONV_INLINE static V& part(C& cell, int which) { return which ? cell.im : cell.re; }

  // The first W rows become the real parts of z, and the others its imaginary parts.
  static void read_rows(const T* const* rows, Index count, Index first, Index length,
                        const Index* slots, C* z) {
    if (length < W) {
      for (Index k = 0; k < length; ++k) {
        z[slots[k]] = C::zero();
        for (int r = 0; r < count; ++r) part(z[slots[k]], r / W)[r % W] = rows[r][first + k];
      }
      return;
    }
    for (int which = 0; which < 2; ++which, rows += W, count -= W) {
      for (Index next = 0; next < length; next += W) {
        const Index k = std::min(next, length - W);
        V square[W];
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r) square[r] = r < count ? load(rows[r] + first + k) : V{};
        transpose<T>(square);
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r) part(z[slots[k + r]], which) = square[r];
      }
    }
  }

  static void write_rows(T* const* rows, Index count, Index length, const Index* slots, C* z) {
    if (length < W) {
      for (Index k = 0; k < length; ++k)
        for (int r = 0; r < count; ++r) rows[r][k] = part(z[slots[k]], r / W)[r % W];
      return;
    }
    for (int which = 0; count > 0; ++which, rows += W, count -= W) {
      for (Index next = 0; next < length; next += W) {
        const Index k = std::min(next, length - W);
        V square[W];
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r) square[r] = part(z[slots[k + r]], which);
        transpose<T>(square);
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r)
          if (r < count) store(rows[r] + k, square[r]);
      }
    }
  }

  // Hardware does not foresee the jump to the next strips.
  JAXCONV_INLINE void foresee(const C* strip, const Index* cells, Index count) const {
    for (Index r = 0; r < count; ++r) __builtin_prefetch(strip + 2 * strip_stride + cells[r]);
  }

  // Each strip is a square of 2W rows by 2W real numbers, which is transposed in quarters.
  void write_strips(const C* z, const Index* cells, Index count, C* work) const {
    const Index n = transforms[2]->n, *const places = transforms[2]->places.data();
    for (Index strip = 0; strip < strips; ++strip, work += strip_stride) {
      C block[2 * W];
      foresee(work, cells, count);
      if (is_half) {  // Tell the spectra of the two sets of rows apart, by their symmetry.
        for (Index i = 0, k = strip * W; i < W; ++i, ++k) {
          const C a = k < columns ? z[places[k]] : C::zero();
          const C b = k < columns ? z[places[k ? n - k : 0]] : C::zero();
          block[i] = a + b, block[W + i] = C(a.im - b.im, b.re - a.re);
        }
      } else {
        for (Index i = 0, k = strip * 2 * W; i < 2 * W; ++i, ++k)
          block[i] = k < columns ? z[places[k]] : C::zero();
      }
      JAXCONV_UNROLL
      for (int quarter = 0; quarter < 4; ++quarter) {
        const int set = quarter / 2, which = quarter % 2;
        V square[W];
        JAXCONV_UNROLL
        for (int i = 0; i < W; ++i) square[i] = part(block[which * W + i], set);
        transpose<T>(square);
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r)
          if (set * W + r < count) part(work[cells[set * W + r]], which) = square[r];
      }
    }
  }

  void read_strips(C* z, const Index* cells, Index count, C* work) const {
    const Index n = transforms[2]->n, *const places = transforms[2]->places.data();
    for (Index strip = 0; strip < strips; ++strip, work += strip_stride) {
      C block[2 * W];
      foresee(work, cells, count);
      JAXCONV_UNROLL
      for (int quarter = 0; quarter < 4; ++quarter) {
        const int set = quarter / 2, which = quarter % 2;
        V square[W];
        JAXCONV_UNROLL
        for (int r = 0; r < W; ++r)
          square[r] = set * W + r < count ? part(work[cells[set * W + r]], which) : V{};
        transpose<T>(square);
        JAXCONV_UNROLL
        for (int i = 0; i < W; ++i) part(block[which * W + i], set) = square[i];
      }
      if (is_half) {
        for (Index i = 0, k = strip * W; i < W && k < columns; ++i, ++k) {
          if (k == 0 || 2 * k == n) {  // These are real, whatever the gain made of them.
            z[places[k]] = block[i];
          } else {
            const C turned = block[W + i].times_i();
            z[places[k]] = block[i] + turned, z[places[n - k]] = block[i] - turned;
          }
        }
      } else {
        for (Index i = 0, k = strip * 2 * W; i < 2 * W && k < columns; ++i, ++k)
          z[places[k]] = block[i];
      }
    }
  }

  const Index group_;
  const bool dual_;
};

}  // namespace jaxconv
