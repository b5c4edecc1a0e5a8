// One pass of the network over a small patch, and its gradient, for training on a CPU.
// objectives/learned_network.py defines the pass, and the tests compare both with that.
#include "planes.h"

namespace jaxconv::learned {
namespace {

// The inputs of a call, as in `_Operands`. A gradient's call has two more, and an output for each.
enum Operand {
  kBlocks,  // The planes, as one for each sample of a 2×2 block.
  kMemory, kUnit, kMapsGiven, kAnalysis, kSynthesis, kRead, kMix, kGate, kNudge,
  kReadBias, kRecall, kGateBias, kOperands
};

class Pass {
 public:
  explicit Pass(const Call& call)
      : call_(call), rows_(call.inputs[kUnit].shape.at(0)), columns_(call.inputs[kUnit].shape.at(1)),
        area_(rows_ * columns_), channels_(call.inputs[kBlocks].shape.at(0) / 4),
        gated_(std::min<Index>(channels_, 2) * kFilters),
        memory_((kMostPlanes + 2) * (area_ + kWidth) * sizeof(float)) {
    require(columns_ % kWidth == 0 && rows_ % 2 == 0, "the patch has a bad size");
  }

  void forward(Planes result, Planes features) {
    analyse(), decide();
    for (Index i = 0; i < kFeatures; ++i) copy_row(features[i], features_[i], area_);
    for (Index c = 0; c < channels_; ++c) {
      multiply<Exact>(given(kSynthesis), filters_of(removed_, c), work_.part(0, kTaps));
      overlap(work_, 1.f / 9, result.part(4 * c, 4));
    }
  }

  void backward(Planes d_result, Planes d_features) {
    for (const Array& array : call_.outputs) std::fill_n(array.data<float>(), array.size, 0.f);
    analyse(), decide();
    for (Index c = 0; c < channels_; ++c) {
      const Planes d_patches = work_.part(0, kTaps);
      cut(d_result.part(4 * c, 4), 1.f / 9, d_patches);
      correlate<Rounded>(d_patches, filters_of(removed_, c), wanted(kSynthesis));
      multiply<Rounded>(given(kSynthesis).transposed(), d_patches, filters_of(removed_, c));
    }
    back_through_gates(d_features), back_through_mixes(), back_through_sizes();
    for (Index c = 0; c < channels_; ++c) {
      const Planes d_coefficients = filters_of(removed_, c), patches = work_.part(0, kTaps);
      cut(input(kBlocks).part(4 * c, 4), 1, patches);
      correlate<Exact>(d_coefficients, patches, wanted(kAnalysis));
      multiply<Exact>(given(kAnalysis).transposed(), d_coefficients, patches);
      overlap(patches, 1, output(kBlocks).part(4 * c, 4));
    }
  }

  Planes input(Index i) const { return as_planes(call_.inputs.at(i)); }
  Planes output(Index i) const { return as_planes(call_.outputs.at(i)); }

 private:
  static constexpr Index kMostPlanes = 2 * kMostInputs + 11 * kFilters + (kMixes + 2) * kFeatures + 1;

  Planes as_planes(const Array& a) const { return {a.data<float>(), a.size / area_, area_, area_}; }
  static Matrix as_matrix(const Array& a, Index layer) {
    return {a.data<float>() + layer * kFeatures * kFeatures, a.shape.back(), 1};
  }
  Matrix given(Operand name, Index layer = 0) const { return as_matrix(call_.inputs[name], layer); }
  Matrix wanted(Operand name, Index layer = 0) const { return as_matrix(call_.outputs[name], layer); }
  static Planes filters_of(Planes all, Index channel) { return all.part(channel * kFilters, kFilters); }
  Planes allocate(Index count) {
    const Index stride = area_ + kWidth;  // Planes that lie 4 kB apart would share lines of the cache.
    return {memory_.data<float>() + std::exchange(used_, used_ + count) * stride, count, area_, stride};
  }

  template <class Body>
  JAXCONV_INLINE void each_vector(Body body) const {
    for (Index x = 0; x < area_; x += kWidth) body(x);
  }

  // The 36 samples around each block.
  void cut(Planes blocks, float scale, Planes patches) {
    for (Index i = 0; i < 4; ++i) {
      copy_row(spare_[0], blocks[i], area_);
      for (Index j = 0; j < 9; ++j)
        rolled(spare_[0], rows_, columns_, 1 - j / 3, 1 - j % 3,
               [=, to = patches[4 * j + i]](Index x, V v) { store(to + x, scale * v); });
    }
  }

  // The transpose of `cut`.
  void overlap(Planes patches, float scale, Planes blocks) const {
    std::fill_n(blocks[0], 4 * area_, 0.f);
    for (Index i = 0; i < kTaps; ++i)
      rolled(patches[i], rows_, columns_, i / 12 - 1, i / 4 % 3 - 1,
             [=, to = blocks[i % 4]](Index x, V v) { store(to + x, load(to + x) + scale * v); });
  }

  // Where a layer takes this feature from: down for axis 0, and across for 1.
  Index shift(Index layer, Index feature, Index axis) const {
    return feature < 4 * kGroup ? call_.plan.at(8 * layer + feature / kGroup * 2 + axis) : 0;
  }

  void analyse() {
    for (Index c = 0; c < channels_; ++c) {
      cut(input(kBlocks).part(4 * c, 4), 1, work_);
      multiply<Exact>(given(kAnalysis), work_.part(0, kTaps), filters_of(coefficients_, c));
    }
    const Planes maps = input(kMapsGiven);
    for (Index i = 0; i < kMaps; ++i) copy_row(inputs_[i], maps[i], area_);
    float* const over = spare_[0];
    each_vector([=, unit = input(kUnit)[0]](Index x) { store(over + x, 1 / load(unit + x)); });
    for (Index i = 0; i < gated_; ++i)
      each_vector([&](Index x) {
        const V own = load(coefficients_[i] + x) * load(over + x);
        V power = own * own;
        if (i < kFilters) {
          store(inputs_[kMaps + i] + x, 2 * own / square_root(power + 1));
        } else {
          const V other = load(coefficients_[i + kFilters] + x) * load(over + x);
          power += other * other;
        }
        store(inputs_[kMaps + kFilters + i] + x, (logarithm(power + 0.1f) + 1) * 0.5f);
      });
  }

  // From the inputs, through the features, to the coefficients that are removed.
  void decide() {
    const Planes memory = input(kMemory);
    for (Index i = 0; i < kFeatures; ++i) {
      const float bias = given(kReadBias).at(0, i), recall = given(kRecall).at(0, i);
      each_vector([&](Index x) { store(features_[i] + x, bias + recall * load(memory[i] + x)); });
    }
    multiply<Rounded>(given(kRead), inputs_, features_, features_);
    for (Index layer = 0; layer <= kMixes; ++layer) {
      const Planes active = active_of(layer);
      for (Index i = 0; i < kFeatures; ++i) {
        const bool moves = layer < kMixes;
        rolled(features_[i], rows_, columns_, moves ? shift(layer, i, 0) : 0,
               moves ? shift(layer, i, 1) : 0,
               [to = active[i]](Index x, V v) { store(to + x, v < 0 ? V{} : v); });
      }
      if (layer < kMixes) multiply<Rounded>(given(kMix, layer), active, features_, features_);
    }
    multiply<Rounded>(given(kGate), active_of(kMixes), gates_);
    multiply<Rounded>(given(kNudge), active_of(kMixes), nudges_);
    const float* const unit = input(kUnit)[0];
    for (Index i = 0; i < gated_; ++i) {
      const float bias = given(kGateBias).at(0, i);
      each_vector([&](Index x) {
        const V size = 2 * load(inputs_[kMaps + kFilters + i] + x) - 1;
        const V gate = 1 / (1 + exponential(size - bias - load(gates_[i] + x)));
        store(gates_[i] + x, gate);
        V removed = gate * load(coefficients_[i] + x);
        if (i < kFilters) {
          removed += load(nudges_[i] + x) * load(unit + x) * 0.125f;
        } else {
          store(removed_[i + kFilters] + x, gate * load(coefficients_[i + kFilters] + x));
        }
        store(removed_[i] + x, removed);
      });
    }
  }

  // From here on `removed_` holds the gradient of the coefficients, `gates_` that of their logits,
  // and `nudges_` and `features_` their own.
  void back_through_gates(Planes d_features) {
    const float* const unit = input(kUnit)[0];
    float* const d_unit = output(kUnit)[0];
    for (Index i = 0; i < gated_; ++i) {
      V sum = {};
      each_vector([&](Index x) {
        const V gate = load(gates_[i] + x), pull = load(removed_[i] + x);
        V d_gate = pull * load(coefficients_[i] + x);
        store(removed_[i] + x, pull * gate);
        if (i < kFilters) {
          store(d_unit + x, load(d_unit + x) + pull * load(nudges_[i] + x) * 0.125f);
          store(nudges_[i] + x, pull * load(unit + x) * 0.125f);
        } else {
          const V other = load(removed_[i + kFilters] + x);
          d_gate += other * load(coefficients_[i + kFilters] + x);
          store(removed_[i + kFilters] + x, other * gate);
        }
        store(gates_[i] + x, d_gate * gate * (1 - gate));
        sum += d_gate * gate * (1 - gate);
      });
      wanted(kGateBias).at(0, i) = total(sum);
    }
    const Planes active = active_of(kMixes);
    correlate<Rounded>(gates_, active, wanted(kGate));
    correlate<Rounded>(nudges_, active, wanted(kNudge));
    multiply<Rounded>(given(kGate).transposed(), gates_, features_);
    multiply<Rounded>(given(kNudge).transposed(), nudges_, features_, features_);
    for (Index i = 0; i < kFeatures; ++i)
      each_vector([&](Index x) {
        const V passed = load(active[i] + x) > 0 ? load(features_[i] + x) : V{};
        store(features_[i] + x, passed + load(d_features[i] + x));
      });
  }

  void back_through_mixes() {
    const Planes d_active = work_.part(0, kFeatures);
    for (Index layer = kMixes - 1; layer >= 0; --layer) {
      const Planes active = active_of(layer);
      correlate<Rounded>(features_, active, wanted(kMix, layer));
      multiply<Rounded>(given(kMix, layer).transposed(), features_, d_active);
      for (Index i = 0; i < kFeatures; ++i) {
        each_vector([to = spare_[0], on = active[i], pull = d_active[i]](Index x) {
          store(to + x, load(on + x) > 0 ? load(pull + x) : V{});
        });
        rolled(spare_[0], rows_, columns_, -shift(layer, i, 0), -shift(layer, i, 1),
               [to = features_[i]](Index x, V v) { store(to + x, load(to + x) + v); });
      }
    }
    const Planes memory = input(kMemory), d_memory = output(kMemory);
    for (Index i = 0; i < kFeatures; ++i) {
      const float recall = given(kRecall).at(0, i);
      V d_bias = {}, d_recall = {};
      each_vector([&](Index x) {
        const V pull = load(features_[i] + x);
        d_bias += pull, d_recall += pull * load(memory[i] + x);
        store(d_memory[i] + x, recall * pull);
      });
      wanted(kReadBias).at(0, i) = total(d_bias), wanted(kRecall).at(0, i) = total(d_recall);
    }
  }

  void back_through_sizes() {
    const Planes d_inputs = work_.part(0, inputs_.count), d_maps = output(kMapsGiven);
    correlate<Rounded>(features_, inputs_, wanted(kRead));
    multiply<Rounded>(given(kRead).transposed(), features_, d_inputs);
    for (Index i = 0; i < kMaps; ++i) copy_row(d_maps[i], d_inputs[i], area_);
    float *const over = spare_[0], *const d_unit = output(kUnit)[0];
    each_vector([=, unit = input(kUnit)[0]](Index x) { store(over + x, 1 / load(unit + x)); });
    for (Index i = 0; i < gated_; ++i)
      each_vector([&](Index x) {
        const V scale = load(over + x), own = load(coefficients_[i] + x) * scale;
        const V other = i < kFilters ? V{} : load(coefficients_[i + kFilters] + x) * scale;
        const V d_size = load(d_inputs[kMaps + kFilters + i] + x) * 0.5f - load(gates_[i] + x);
        const V power = own * own + other * other, slope = 2 * d_size / (power + 0.1f);
        V d_own = slope * own;
        if (i < kFilters) {
          d_own += 2 * load(d_inputs[kMaps + i] + x) / ((power + 1) * square_root(power + 1));
        } else {
          float* const to = removed_[i + kFilters] + x;
          store(to, load(to) + slope * other * scale);
        }
        store(removed_[i] + x, load(removed_[i] + x) + d_own * scale);
        store(d_unit + x, load(d_unit + x) - (d_own * own + slope * other * other) * scale);
      });
  }

  Planes active_of(Index layer) const { return active_.part(layer * kFeatures, kFeatures); }

  const Call& call_;
  const Index rows_, columns_, area_, channels_, gated_;
  const Scratch memory_;
  Index used_ = 1;  // `rolled` reads before the first plane.
  const Planes spare_ = allocate(1), work_ = allocate(kMostInputs), features_ = allocate(kFeatures);
  const Planes inputs_ = allocate(kMaps + kFilters + gated_);
  const Planes coefficients_ = allocate(channels_ * kFilters), removed_ = allocate(channels_ * kFilters);
  const Planes gates_ = allocate(gated_), nudges_ = allocate(kFilters);
  const Planes active_ = allocate((kMixes + 1) * kFeatures);  // What each layer multiplies.
};

void forward(const Call& call) {
  Pass pass(call);
  pass.forward(pass.output(0), pass.output(1));
}

void backward(const Call& call) {
  Pass pass(call);
  pass.backward(pass.input(kOperands), pass.input(kOperands + 1));
}

void refuse(const Call&) { require(false, "training runs in float32"); }
[[maybe_unused]] const bool added =
    add_routine("forward", forward, refuse) && add_routine("backward", backward, refuse);

}  // namespace
}  // namespace jaxconv::learned
