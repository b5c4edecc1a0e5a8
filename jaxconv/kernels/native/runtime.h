// What every routine needs: its arguments, XLA's threads and scratch memory.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <stdexcept>
#include <vector>

namespace jaxconv {

using Index = std::int64_t;

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
inline Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
inline Index modulo(Index a, Index n) { return 0 <= a && a < n ? a : (a % n + n) % n; }

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// A dense array in row-major order. A complex one alternates real and imaginary parts.
struct Array {
  void* memory;
  std::vector<Index> shape;
  Index size;
  bool is_complex;

  template <class T>
  T* data() const {
    return static_cast<T*>(memory);
  }
};

// Some of XLA's threads. The default is the calling thread alone.
struct Team {
  Index size = 1;
  std::function<void(std::function<void()>)> schedule;

  // Waking a thread takes as long as about this many multiply-adds.
  static constexpr double kWorthSharing = 5e5;
  Team for_work(double operations) const { return operations < kWorthSharing ? Team() : *this; }

  // Call body(begin, end) on ranges that cover [0, count), and wait for all of them.
  void share(Index count, const std::function<void(Index, Index)>& body) const;
};

struct Call {
  std::vector<Array> inputs, outputs;
  std::vector<Index> plan;  // Whatever is static, as integers.
  Team team;
};

// Reads a plan from its start.
class PlanReader {
 public:
  explicit PlanReader(const Call& call) : plan_(call.plan) {}
  Index next() { return plan_.at(position_++); }

 private:
  const std::vector<Index>& plan_;
  std::size_t position_ = 0;
};

// Aligned memory with any content. It is recycled, as fresh pages cost as much as a transform.
class Scratch {
 public:
  explicit Scratch(Index bytes);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  template <class T>
  T* data() const {
    return static_cast<T*>(block_.memory);
  }

  struct Block {
    void* memory;
    Index bytes;
  };

 private:
  Block block_;
};

using Routine = void (*)(const Call&);
bool add_routine(const char* name, Routine in_float, Routine in_double);

// Offer `template <class T> void name(const Call&)` to Python. T is the first input's precision.
#define JAXCONV_ROUTINE(name) \
  [[maybe_unused]] const bool name##_added = add_routine(#name, name<float>, name<double>)

}  // namespace jaxconv
