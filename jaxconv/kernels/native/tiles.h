// How an array is cut into tiles, and how each tile meets the boundary. axes.py makes the plan.
//
// Along each axis the input is extended, correlated with `taps` weights where they fit, and the
// results are folded into the output. Python's table of boundaries gives the terms of both.
#pragma once

#include <array>

#include "runtime.h"

namespace jaxconv {

// A position in a halo, and one position inside that it is made from, or is folded onto.
struct Term {
  Index halo, inside, weight;
};

// `count` samples of an array from `first` on, which lie in the tile from `offset` on.
struct Window {
  Index first, count, offset;
  std::vector<Term> terms;
};

// One tile along one axis.
struct Span {
  Index length, results;  // The extended samples that it reads, and the results that they give.
  Window in, out;
};

struct Axis {
  Index basis, size, taps;  // `size` is the length of the transform.
  Index inputs, outputs;    // The lengths of the arrays. Windows of a periodic input wrap around.
  std::vector<Span> spans;

  Axis(PlanReader& plan, Index input_length, Index output_length)
      : basis(plan.next()),
        size(plan.next()),
        taps(plan.next()),
        inputs(input_length),
        outputs(output_length) {
    const Index tiles = plan.next(), results = plan.next(), wraps = plan.next();
    const Window in = read_side(plan, inputs), out = read_side(plan, outputs);
    for (Index tile = 0; tile < tiles; ++tile) {
      const Index start = results * tile / tiles, count = results * (tile + 1) / tiles - start;
      // A shorter transform is planned only where it wraps around onto the right samples.
      const Index length = std::min(count + taps - 1, size);
      require(count <= size, "a tile is longer than its transform");
      const Window whole = {modulo(start - in.offset, inputs), length, 0, {}};
      spans.push_back(
          {length, count, wraps ? whole : cut(in, start, length), cut(out, start, count)});
    }
  }

  // The index in the input of a window's i-th sample.
  Index source(const Window& window, Index i) const {
    return window.first + i < inputs ? window.first + i : (window.first + i) % inputs;
  }

  // Call copy(index in the input, position in the tile, count) for each unbroken run of a window.
  template <class Copy>
  void for_runs(const Window& window, Copy copy) const {
    for (Index done = 0, first = window.first; done < window.count; first = 0) {
      const Index count = std::min(window.count - done, inputs - first);
      copy(first, window.offset + done, count);
      done += count;
    }
  }

 private:
  static Window read_side(PlanReader& plan, Index length) {
    Window side = {0, length, plan.next(), {}};
    for (Index count = plan.next(); count > 0; --count)
      side.terms.push_back({plan.next(), side.offset + plan.next(), plan.next()});
    return side;
  }

  static Window cut(const Window& side, Index start, Index length) {
    const Index low = std::clamp<Index>(side.offset - start, 0, length);
    const Index high = std::clamp<Index>(side.offset + side.count - start, 0, length);
    Window window = {high > low ? start + low - side.offset : 0, high - low, low, {}};
    for (Term term : side.terms) {
      term.halo -= start, term.inside -= start;
      if (term.halo < 0 || term.halo >= length) continue;
      require(low <= term.inside && term.inside < high, "a halo reaches into another tile");
      window.terms.push_back(term);
    }
    return window;
  }
};

// One tile of one item of the batch.
struct Tile {
  Index item;
  std::array<const Span*, 3> spans;
};

// The tiles of arrays whose axes are the batch and three more.
struct Tiling {
  Index items;
  std::vector<Axis> axes;

  Tiling(PlanReader& plan, const std::vector<Index>& input, const std::vector<Index>& output)
      : items(input.at(0)) {
    for (int i = 1; i <= 3; ++i) axes.emplace_back(plan, input.at(i), output.at(i));
  }

  Index count() const {
    return items * Index(axes[0].spans.size() * axes[1].spans.size() * axes[2].spans.size());
  }

  Tile operator[](Index index) const {
    Tile tile;
    for (int i = 2; i >= 0; --i) {
      const Index tiles = axes[i].spans.size();
      tile.spans[i] = &axes[i].spans[index % tiles];
      index /= tiles;
    }
    tile.item = index;
    return tile;
  }

  // Where row (i, j) of a tile's windows starts in the input, and in the output.
  Index input_row(const Tile& tile, Index i, Index j) const {
    const Index plane = tile.item * axes[0].inputs + axes[0].source(tile.spans[0]->in, i);
    return (plane * axes[1].inputs + axes[1].source(tile.spans[1]->in, j)) * axes[2].inputs;
  }
  Index output_row(const Tile& tile, Index i, Index j) const {
    const Index plane = tile.item * axes[0].outputs + tile.spans[0]->out.first + i;
    return (plane * axes[1].outputs + tile.spans[1]->out.first + j) * axes[2].outputs;
  }

  // The part of a kernel or a gain that serves this tile. Its first axis counts groups of items.
  Index group_start(const Tile& tile, const Array& weights) const {
    return tile.item / (items / weights.shape[0]) * (weights.size / weights.shape[0]);
  }
};

}  // namespace jaxconv
