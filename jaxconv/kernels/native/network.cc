// One pass of the learned prior's network, in float32. objectives/learned_network.py defines it.
//
// A tile is worked through row by row. Each layer runs a few rows behind the one before, and keeps
// only the rows that the next one still needs, so the features never leave the cache.
#include <array>

#include "network.h"

namespace jaxconv::learned {
namespace {

using Lines = std::vector<const float*>;

constexpr Index kPanel = 3 * kWidth;  // A product takes a panel at a time.
constexpr Index kSide = 16;  // Spare samples on each side of a line, for its shifts.
// Larger tiles repeat less of their neighbours' work, and smaller ones stay nearer the core.
constexpr Index kTileRows = 320, kTileColumns = 256;

// The last few rows of a layer's output. Each has a line for every channel.
class Ring {
 public:
  Ring(Index rows, Index channels, Index width)
      : rows_(rows), channels_(channels), stride_(width + 2 * kSide),
        samples_(rows * channels * stride_) {}
  float* line(Index row, Index channel) {
    return &samples_[(modulo(row, rows_) * channels_ + channel) * stride_ + kSide];
  }
  Index stride() const { return stride_; }
  Lines lines(Index row, Index first, Index count) {
    Lines found(count);
    for (Index i = 0; i < count; ++i) found[i] = line(row, first) + i * stride_;
    return found;
  }

 private:
  Index rows_, channels_, stride_;
  std::vector<float> samples_;
};

// out = base + matrix · inputs, for `outputs` lines that lie `stride` apart. `base` may be null.
void dense(const float* matrix, Index outputs, const Lines& inputs, bool rectify,
           const float* base, float* out, Index stride, Index width) {
  const Index depth = Index(inputs.size());
  V panel[kMostInputs][3];
  for (Index x = 0; x < width; x += kPanel) {
    for (Index k = 0; k < depth; ++k) {
      __builtin_prefetch(inputs[k] + x + 2 * kPanel);
      JAXCONV_UNROLL
      for (Index v = 0; v < 3; ++v) {
        const V value = load(inputs[k] + x + v * kWidth);
        panel[k][v] = rectify ? (value < 0 ? V{} : value) : value;
      }
    }
    for (Index m = 0; m < outputs; m += 4) {
      V sums[4][3] = {};
      const float* const weights = matrix + m * depth;
      for (Index k = 0; k < depth; ++k) {
        const V a = in_register(panel[k][0]), b = in_register(panel[k][1]);
        const V c = in_register(panel[k][2]);
        JAXCONV_UNROLL
        for (Index i = 0; i < 4; ++i) {
          const float weight = weights[i * depth + k];
          sums[i][0] += weight * a, sums[i][1] += weight * b, sums[i][2] += weight * c;
        }
      }
      JAXCONV_UNROLL
      for (Index i = 0; i < 12; ++i) {
        const Index place = (m + i / 3) * stride + x + i % 3 * kWidth;
        store(out + place, base ? load(base + place) + sums[i / 3][i % 3] : sums[i / 3][i % 3]);
      }
    }
  }
}

// One picture's arrays, in the order of the call. Sizes count blocks of 2×2 samples.
struct Stage {
  const float *x, *memory, *unit, *maps, *analysis, *synthesis, *read, *mixes, *gate, *nudge;
  const float *read_bias, *recall, *gate_bias;
  float *removed, *features;
  Index planes, rows, columns;
  std::array<std::array<Index, 8>, kMixes> shifts;  // Of each layer's four groups: down, across.
  std::array<Index, kMixes> reach;
  Index lag;  // The sum of the reaches.
};

class Tile {
 public:
  // It has room for `columns` results in a row.
  Tile(const Stage& stage, Index columns)
      : s_(stage), halo_(stage.lag + 2), width_(round_up(columns + 2 * halo_, kPanel)),
        sizes_(std::min<Index>(stage.planes, 2) * kFilters), blocks_(3, 4 * stage.planes, width_),
        // Coefficients, their squared sizes in units of the noise plus 0.1, and that unit.
        kept_(stage.lag + 1, stage.planes * kFilters + sizes_ + 1, width_),
        work_(1, kMostInputs, width_), patches_(3, stage.planes * kTaps, width_) {
    for (Index reach : stage.reach) layers_.emplace_back(2 * reach + 1, kFeatures, width_);
    layers_.emplace_back(1, kFeatures, width_);
  }

  void run(Index top, Index bottom, Index left, Index right) {
    left_ = left, count_ = right - left;
    const Index first = top - s_.lag - 1;
    split(first - 1), split(first);
    for (Index front = first; front <= bottom + s_.lag; ++front) {
      split(front + 1), read(front);
      Index row = front, start = first;
      for (Index layer = 0; layer < kMixes; ++layer) {
        row -= s_.reach[layer], start += s_.reach[layer];
        if (row >= start) mix(layer, row);
      }
      if (row >= start) shrink(row);
      if (row >= top && row < bottom) remember(row);
      if (row > top) overlap(row - 1);
    }
  }

 private:
  // The tile's part of a row of a half-size array, which wraps.
  void fetch(const float* plane, Index row, float* to) const {
    const float* const line = plane + modulo(row, s_.rows) * s_.columns;
    for (Index x = 0, from = modulo(left_ - halo_, s_.columns); x < width_; from = 0) {
      const Index run = std::min(width_ - x, s_.columns - from);
      copy_row(to + x, line + from, run);
      x += run;
    }
  }

  // A row of blocks, as a line for each of a block's four samples.
  void split(Index row) {
    for (Index half = 0; half < 2 * s_.planes; ++half) {
      const Index line = (half / 2 * s_.rows + modulo(row, s_.rows)) * 2 + half % 2;
      const float* const from = s_.x + line * 2 * s_.columns;
      float *even = blocks_.line(row, 2 * half), *odd = blocks_.line(row, 2 * half + 1);
      for (Index x = 0, at = modulo(left_ - halo_, s_.columns); x < width_; ++x) {
        even[x] = from[2 * at], odd[x] = from[2 * at + 1];
        if (++at == s_.columns) at = 0;
      }
    }
  }

  void read(Index row) {
    const Index stride = work_.stride(), area = s_.rows * s_.columns;
    Lines taps(kTaps);
    for (Index plane = 0; plane < s_.planes; ++plane) {
      for (Index i = 0; i < kTaps; ++i)
        taps[i] = blocks_.line(row + i / 12 - 1, 4 * plane + i % 4) + i / 4 % 3 - 1;
      dense(s_.analysis, kFilters, taps, false, nullptr, kept_.line(row, plane * kFilters), stride,
            width_);
    }
    float *const inputs = work_.line(0, 0), *const unit = kept_.line(row, unit_channel());
    fetch(s_.unit, row, unit);
    for (Index i = 0; i < kMaps; ++i) fetch(s_.maps + i * area, row, inputs + i * stride);
    for (Index x = 0; x < width_; x += kWidth) store(over_unit() + x, 1 / load(unit + x));
    for (Index i = 0; i < sizes_; ++i) {
      const float* const c = kept_.line(row, i);
      float* const size = kept_.line(row, s_.planes * kFilters + i);
      for (Index x = 0; x < width_; x += kWidth) {
        const V over = load(over_unit() + x), own = load(c + x) * over;
        V power = own * own;
        if (i < kFilters) {
          store(inputs + (kMaps + i) * stride + x, 2 * own / square_root(power + 1));
        } else {
          const V other = load(c + kFilters * stride + x) * over;
          power += other * other;
        }
        store(size + x, power + 0.1f);
        store(inputs + (kMaps + kFilters + i) * stride + x, (logarithm(power + 0.1f) + 1) * 0.5f);
      }
    }
    float* const features = layers_[0].line(row, 0);
    for (Index i = 0; i < kFeatures; ++i) {
      float* const line = features + i * stride;
      fetch(s_.memory + i * area, row, line);
      for (Index x = 0; x < width_; x += kWidth)
        store(line + x, s_.read_bias[i] + s_.recall[i] * load(line + x));
    }
    const Lines all = work_.lines(0, 0, kMaps + kFilters + sizes_);
    dense(s_.read, kFeatures, all, false, features, features, stride, width_);
  }

  void mix(Index layer, Index row) {
    Ring& from = layers_[layer];
    Lines inputs = from.lines(row, 0, kFeatures);
    for (Index i = 0; i < 4 * kGroup; ++i) {
      const Index* const shift = &s_.shifts[layer][i / kGroup * 2];
      inputs[i] = from.line(row - shift[0], i) - shift[1];
    }
    dense(s_.mixes + layer * kFeatures * kFeatures, kFeatures, inputs, true, from.line(row, 0),
          layers_[layer + 1].line(row, 0), from.stride(), width_);
  }

  // Gate and nudge the coefficients, which become what is removed, and synthesise its patches.
  void shrink(Index row) {
    const Index stride = work_.stride();
    const Lines features = layers_.back().lines(row, 0, kFeatures);
    float *const logits = work_.line(0, 0), *const nudges = work_.line(0, sizes_);
    dense(s_.gate, sizes_, features, true, nullptr, logits, stride, width_);
    dense(s_.nudge, kFilters, features, true, nullptr, nudges, stride, width_);
    const float* const unit = kept_.line(row, unit_channel());
    for (Index i = 0; i < sizes_; ++i) {
      float* const c = kept_.line(row, i);
      const float* const size = kept_.line(row, s_.planes * kFilters + i);
      for (Index x = 0; x < width_; x += kWidth) {
        const V logit = load(logits + i * stride + x) + s_.gate_bias[i];
        const V gate = 1 / (1 + load(size + x) * exponential(-logit));
        V kept = gate * load(c + x);
        if (i < kFilters) {
          kept += load(nudges + i * stride + x) * load(unit + x) * 0.125f;
        } else {
          store(c + kFilters * stride + x, gate * load(c + kFilters * stride + x));
        }
        store(c + x, kept);
      }
    }
    for (Index plane = 0; plane < s_.planes; ++plane)
      dense(s_.synthesis, kTaps, kept_.lines(row, plane * kFilters, kFilters), false, nullptr,
            patches_.line(row, plane * kTaps), stride, width_);
  }

  void remember(Index row) {
    for (Index i = 0; i < kFeatures; ++i)
      copy_row(s_.features + (i * s_.rows + row) * s_.columns + left_,
               layers_.back().line(row, i) + halo_, count_);
  }

  // Average the nine patches that cover each block of a row.
  void overlap(Index row) {
    float* const sum = work_.line(0, 0);
    for (Index sample = 0; sample < 4 * s_.planes; ++sample) {
      const Index plane = sample / 4;
      const float* parts[9];
      for (Index i = 0; i < 9; ++i)
        parts[i] = patches_.line(row + 1 - i / 3, plane * kTaps + 4 * i + sample % 4) + 1 - i % 3;
      for (Index x = 0; x < width_; x += kWidth) {
        V total = {};
        for (const float* part : parts) total += load(part + x);
        store(sum + x, total * (1.f / 9));
      }
      const Index line = (plane * s_.rows + row) * 2 + sample / 2 % 2;
      float* const to = s_.removed + (line * s_.columns + left_) * 2 + sample % 2;
      for (Index x = 0; x < count_; ++x) to[2 * x] = sum[halo_ + x];
    }
  }

  Index unit_channel() const { return s_.planes * kFilters + sizes_; }
  float* over_unit() { return layers_.back().line(0, 0); }  // Free until the last layer runs.

  const Stage& s_;
  const Index halo_, width_, sizes_;
  Ring blocks_, kept_, work_, patches_;
  std::vector<Ring> layers_;
  Index left_ = 0, count_ = 0;
};

Stage stage_of(const Call& call, Index group) {
  const auto part = [group](const Array& array) {
    return array.data<float>() + group % array.shape.at(0) * (array.size / array.shape[0]);
  };
  const auto in = [&](Index i) { return part(call.inputs.at(i)); };
  const std::vector<Index>& shape = call.inputs[0].shape;
  Stage stage = {in(0), in(1), in(2),  in(3),  in(4),  in(5), in(6),
                 in(7), in(8), in(9), in(10), in(11), in(12), part(call.outputs.at(0)),
                 part(call.outputs.at(1)), shape.at(1), shape.at(2) / 2, shape.at(3) / 2, {}, {}, 0};
  PlanReader plan(call);
  for (Index layer = 0; layer < kMixes; ++layer) {
    for (Index& shift : stage.shifts[layer]) {
      shift = plan.next();
      stage.reach[layer] = std::max(stage.reach[layer], std::abs(shift));
    }
    require(stage.reach[layer] <= kSide, "a shift is too long");
    stage.lag += stage.reach[layer];
  }
  return stage;
}

void network(const Call& call) {
  const Stage model = stage_of(call, 0);
  const Index groups = call.outputs[0].shape[0];
  Index down = ceil_div(model.rows, kTileRows);
  const Index across = ceil_div(model.columns, kTileColumns);
  if (groups * down * across % 2 && model.rows > 64) ++down;  // Two threads then end together.
  const Index height = ceil_div(model.rows, down), width = ceil_div(model.columns, across);
  call.team.share(groups * down * across, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const Stage stage = stage_of(call, i / (down * across));
      const Index top = i / across % down * height, left = i % across * width;
      Tile(stage, width)
          .run(top, std::min(top + height, stage.rows), left, std::min(left + width, stage.columns));
    }
  });
}

void no_network(const Call&) { require(false, "the network runs in float32"); }
[[maybe_unused]] const bool network_added = add_routine("network", network, no_network);

}  // namespace
}  // namespace jaxconv::learned
