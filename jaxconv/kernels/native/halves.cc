// One level of an orthogonal wavelet transform along an axis. kernels/halves.py defines it.
#include "simd.h"

namespace jaxconv {
namespace {

// out[c] = Σ taps[m][c][d] · in[m][d], on n samples.
template <class T>
JAXCONV_INLINE void mix_runs(const T* taps, Index lags, const T* const* in, T* const* out,
                             Index n) {
  for (Index next = 0; next < n; next += kLanes<T>) {
    const Index i = std::max<Index>(std::min(next, n - kLanes<T>), 0);  // The last one overlaps.
    Vector<T> first{}, second{};
    for (Index m = 0; m < lags; ++m) {
      const Vector<T> a = load_some(in[2 * m] + i, n), b = load_some(in[2 * m + 1] + i, n);
      first += taps[4 * m] * a + taps[4 * m + 1] * b;
      second += taps[4 * m + 2] * a + taps[4 * m + 3] * b;
    }
    store_some(out[0] + i, first, n), store_some(out[1] + i, second, n);
  }
}

// (taps, the whole) → (low, high), or the other way. The arrays are (outer, along, inner).
// The plan: the first lag. An odd length's last sample is the last of `low`.
template <class T>
void halves(const Call& call) {
  constexpr int W = kLanes<T>;
  const bool splits = call.outputs.size() == 2;
  const Array& whole = splits ? call.inputs.at(1) : call.outputs.at(0);
  T* const low = (splits ? call.outputs[0] : call.inputs.at(1)).data<T>();
  T* const high = (splits ? call.outputs[1] : call.inputs.at(2)).data<T>();
  const T* const taps = call.inputs[0].data<T>();
  const Index lags = call.inputs[0].shape.at(0), first = PlanReader(call).next();
  const Index outer = whole.shape.at(0), n = whole.shape.at(1), inner = whole.shape.at(2);
  const Index half = n / 2, pitch = round_up(half + lags, W);
  const auto phase = [&](Index o, Index i, Index d) {
    return whole.data<T>() + (o * n + 2 * i + d) * inner;
  };
  const auto band = [&](Index o, Index i, Index d) {
    return d ? high + (o * half + i) * inner : low + (o * (n - half) + i) * inner;
  };

  // Vectors run along the inner axis.
  const auto rows = [&](Index begin, Index end) {
    std::vector<const T*> in(2 * lags);
    for (Index task = begin; task < end; ++task) {
      const Index o = task / half, i = task % half;
      T* out[2];
      for (Index d = 0; d < 2; ++d) {
        out[d] = splits ? band(o, i, d) : phase(o, i, d);
        for (Index m = 0; m < lags; ++m) {
          const Index j = modulo(i + first + m, half);
          in[2 * m + d] = splits ? phase(o, j, d) : band(o, j, d);
        }
      }
      mix_runs(taps, lags, in.data(), out, inner);
    }
  };

  // Or along the axis itself, in copies of both inputs that go on periodically.
  const auto lines = [&](Index begin, Index end) {
    const Index before = std::max<Index>(-first, 0), room = pitch + before + W;
    const Scratch scratch(4 * room * Index(sizeof(T)));
    T *const a = scratch.data<T>() + before, *const b = a + room, *const c = b + room,
             *const d = c + room;
    std::vector<const T*> in;
    for (Index m = 0; m < lags; ++m) in.insert(in.end(), {a + first + m, b + first + m});
    for (Index o = begin; o < end; ++o) {
      T* const line = phase(o, 0, 0);
      if (!splits) std::copy_n(band(o, 0, 0), half, a), std::copy_n(band(o, 0, 1), half, b);
      for (Index i = 0; splits && i < half; i += W) {
        const Index left = 2 * (half - i);
        const Vector<T> p = load_some(line + 2 * i, left),
                        q = load_some(line + 2 * i + W, left - W);
        store(a + i, shuffle<EveryOther<0>>(p, q)), store(b + i, shuffle<EveryOther<1>>(p, q));
      }
      for (Index i = -1; i >= first; --i) a[i] = a[i + half], b[i] = b[i + half];
      for (Index i = half; i < half + first + lags; ++i) a[i] = a[i - half], b[i] = b[i - half];
      T* const out[2] = {splits ? band(o, 0, 0) : c, splits ? band(o, 0, 1) : d};
      mix_runs(taps, lags, in.data(), out, half);
      for (Index i = 0; !splits && i < half; i += W) {
        const Index left = 2 * (half - i);
        const Vector<T> p = load_some(c + i, half - i), q = load_some(d + i, half - i);
        store_some(line + 2 * i, shuffle<Zip<W, 1, 0>>(p, q), left);
        store_some(line + 2 * i + W, shuffle<Zip<W, 1, 1>>(p, q), left - W);
      }
    }
  };

  const Team team = call.team.for_work(2. * double(whole.size * lags));
  inner > 1 ? team.share(outer * half, rows) : team.share(outer, lines);
  for (Index o = 0; n % 2 && o < outer; ++o) {
    T *const last = phase(o, half, 0), *const kept = band(o, half, 0);
    std::copy_n(splits ? last : kept, inner, splits ? kept : last);
  }
}
JAXCONV_ROUTINE(halves);

}  // namespace
}  // namespace jaxconv
