// Products with the long rows of a Krylov basis. kernels/rows.py defines both routines.
#include "simd.h"

namespace jaxconv {
namespace {

constexpr Index kChunk = 4096;  // Samples of each row at a time. Their sum stays in cache.

// The rows of one group whose weight is not zero.
template <class T>
std::vector<Index> in_use(const Array& weights, Index group) {
  const Index count = weights.shape.at(1);
  std::vector<Index> rows;
  for (Index i = 0; i < count; ++i)
    if (weights.data<T>()[group % weights.shape[0] * count + i] != 0) rows.push_back(i);
  return rows;
}

// Call body(group, chunk, its rows in use, where it starts in row 0, its length) for each chunk.
template <class T, class Body>
void for_chunks(const Call& call, const Array& weights, const Array& rows, Body body) {
  const Index n = rows.shape.back(), chunks = ceil_div(n, kChunk);
  const Index groups = call.outputs.at(0).shape[0], each = weights.shape.at(1) * n;
  std::vector<std::vector<Index>> used;
  for (Index group = 0; group < groups; ++group) used.push_back(in_use<T>(weights, group));
  call.team.for_work(double(groups * n * Index(used[0].size())))
      .share(groups * chunks, [&](Index begin, Index end) {
        for (Index i = begin; i < end; ++i) {
          const Index group = i / chunks, first = i % chunks * kChunk;
          body(group, first, used[group], rows.data<T>() + group * each % rows.size + first,
               std::min(kChunk, n - first));
        }
      });
}

// (v, weights, rows) → v + Σ weight · row.
template <class T>
void add_rows(const Call& call) {
  const Array &v = call.inputs.at(0), &weights = call.inputs.at(1), &rows = call.inputs.at(2);
  const Index n = rows.shape.back(), count = weights.shape.at(1);
  const auto add = [&](Index group, Index first, const auto& used, const T* start, Index length) {
    const T* from = v.data<T>() + group % v.shape[0] * n + first;
    T* const to = call.outputs[0].data<T>() + group * n + first;
    if (used.empty()) std::copy_n(from, length, to);
    for (Index row : used) {
      const T weight = weights.data<T>()[group % weights.shape[0] * count + row];
      const T* const line = start + row * n;
      Index i = 0;
      for (; i + kLanes<T> <= length; i += kLanes<T>)
        store(to + i, load(from + i) + weight * load(line + i));
      for (; i < length; ++i) to[i] = from[i] + weight * line[i];
      from = to;
    }
  };
  for_chunks<T>(call, weights, rows, add);
}
JAXCONV_ROUTINE(add_rows);

// (v, weights, rows) → weight · ⟨row, v⟩ for each row. The chunks are summed in a fixed order.
template <class T>
void overlaps(const Call& call) {
  const Array &v = call.inputs.at(0), &weights = call.inputs.at(1), &rows = call.inputs.at(2);
  const Array& out = call.outputs.at(0);
  const Index n = rows.shape.back(), count = weights.shape.at(1), chunks = ceil_div(n, kChunk);
  std::vector<T> parts(out.size * chunks);
  const auto dot = [&](Index group, Index first, const auto& used, const T* start, Index length) {
    const T* const from = v.data<T>() + group % v.shape[0] * n + first;
    for (Index row : used) {
      const T* const line = start + row * n;
      Vector<T> even{}, odd{};
      Index i = 0;
      for (; i + 2 * kLanes<T> <= length; i += 2 * kLanes<T>) {
        even += load(from + i) * load(line + i);
        odd += load(from + i + kLanes<T>) * load(line + i + kLanes<T>);
      }
      T sum = total<T>(even + odd);
      for (; i < length; ++i) sum += from[i] * line[i];
      parts[(group * count + row) * chunks + first / kChunk] = sum;
    }
  };
  for_chunks<T>(call, weights, rows, dot);
  for (Index i = 0; i < out.size; ++i) {
    double sum = 0;
    for (Index chunk = 0; chunk < chunks; ++chunk) sum += parts[i * chunks + chunk];
    out.data<T>()[i] = T(sum) * weights.data<T>()[i % weights.size];
  }
}
JAXCONV_ROUTINE(overlaps);

}  // namespace
}  // namespace jaxconv
