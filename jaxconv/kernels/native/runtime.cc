// The one XLA handler, which hands each call to its routine, and the services of runtime.h.
#include "runtime.h"

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace jaxconv {
namespace {

namespace ffi = xla::ffi;

constexpr Index kRangesPerThread = 8;  // Enough to even out a thread that starts late.
constexpr Index kHugePage = 2 << 20;

// Faulting in small pages can take longer than filling them. NumPy asks for the same.
void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  const Index skipped = -reinterpret_cast<std::uintptr_t>(memory) % kHugePage;
  const Index whole = (bytes - skipped) / kHugePage * kHugePage;
  if (whole > 0) madvise(static_cast<char*>(memory) + skipped, whole, MADV_HUGEPAGE);
#endif
}

// Free blocks, of which the oldest go back to the system once they exceed a budget.
class Pool {
 public:
  explicit Pool(Index budget) : budget_(budget) {}
  ~Pool() {
    for (auto block : blocks_) std::free(block.memory);
  }

  Scratch::Block take(Index bytes) {
    std::lock_guard<std::mutex> lock(mutex_);
    for (auto block = blocks_.rbegin(); block != blocks_.rend(); ++block) {
      if (block->bytes < bytes || block->bytes > 2 * bytes) continue;
      if ((block->bytes < kHugePage) != (bytes < kHugePage)) continue;
      const Scratch::Block found = *block;
      blocks_.erase(std::next(block).base());
      held_ -= found.bytes;
      return found;
    }
    return allocate(bytes);
  }

  void give(Scratch::Block block) {
    std::lock_guard<std::mutex> lock(mutex_);
    blocks_.push_back(block);
    for (held_ += block.bytes; held_ > budget_; blocks_.erase(blocks_.begin())) {
      held_ -= blocks_.front().bytes;
      std::free(blocks_.front().memory);
    }
  }

 private:
  static Scratch::Block allocate(Index bytes) {
    void* memory = nullptr;
    if (posix_memalign(&memory, bytes < kHugePage ? 128 : kHugePage, bytes)) throw std::bad_alloc();
    prefer_huge_pages(memory, bytes);
    return {memory, bytes};
  }

  std::mutex mutex_;
  std::vector<Scratch::Block> blocks_;
  Index budget_, held_ = 0;
};

#ifdef __SANITIZE_ADDRESS__
constexpr Index kKept = 0;  // A recycled block would hide an overrun.
#else
constexpr Index kKept = 1;
#endif

// Small blocks stay with their thread, in whose cache they lie.
Pool& pool_for(Index bytes) {
  thread_local Pool small(kKept * (4 << 20));
  static Pool& large = *new Pool(kKept * (80 << 20));  // Never destroyed: threads outlive main.
  return bytes < kHugePage ? small : large;
}

std::map<std::string, std::pair<Routine, Routine>, std::less<>>& routines() {
  static std::map<std::string, std::pair<Routine, Routine>, std::less<>> table;
  return table;
}

Array as_array(const ffi::AnyBuffer& buffer) {
  const auto shape = buffer.dimensions();
  const auto type = buffer.element_type();
  return {buffer.untyped_data(),
          {shape.begin(), shape.end()},
          Index(buffer.element_count()),
          type == ffi::C64 || type == ffi::C128};
}

ffi::Error dispatch(ffi::ThreadPool threads, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                    std::string_view routine, ffi::Span<const Index> plan) try {
  Call call;
  for (std::size_t i = 0; i < inputs.size(); ++i)
    call.inputs.push_back(as_array(inputs.get<ffi::AnyBuffer>(i).value()));
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    const ffi::AnyBuffer output = *outputs.get<ffi::AnyBuffer>(i).value();
    prefer_huge_pages(output.untyped_data(), output.size_bytes());
    call.outputs.push_back(as_array(output));
  }
  call.plan.assign(plan.begin(), plan.end());
  call.team.size = std::max<Index>(threads.num_threads(), 1);
  call.team.schedule = [&](std::function<void()> task) { threads.Schedule(std::move(task)); };

  const auto found = routines().find(routine);
  require(found != routines().end() && inputs.size(), "no such routine");
  const auto type = inputs.get<ffi::AnyBuffer>(0).value().element_type();
  const bool is_single = type == ffi::F32 || type == ffi::C64;
  require(is_single || type == ffi::F64 || type == ffi::C128,
          "the first input must have single or double precision");
  (is_single ? found->second.first : found->second.second)(call);
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory in jaxconv's kernel.");
} catch (const std::exception& error) {
  return ffi::Error::Internal(std::string("jaxconv's kernel: ") + error.what());
}

}  // namespace

Scratch::Scratch(Index bytes) : block_(pool_for(bytes).take(std::max<Index>(bytes, 1))) {}
Scratch::~Scratch() { pool_for(block_.bytes).give(block_); }

// The caller works too, and waits only for ranges that a running thread has claimed. So a pool
// that is busy, even with calls like this one, cannot deadlock it.
void Team::share(Index count, const std::function<void(Index, Index)>& body) const {
  if (size == 1 || count <= 1) return body(0, count);
  struct Progress {
    std::atomic<Index> claimed{0}, finished{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error;
  };
  const auto progress = std::make_shared<Progress>();  // A late helper may outlive this call.
  const Index ranges = std::min(count, size * kRangesPerThread);
  const auto work = [progress, ranges, count, task = &body] {
    for (Index i; (i = progress->claimed++) < ranges; ++progress->finished) {
      try {
        (*task)(count* i / ranges, count * (i + 1) / ranges);
      } catch (...) {
        if (!progress->failed.exchange(true)) progress->error = std::current_exception();
      }
    }
  };
  for (Index helper = 1; helper < std::min(size, ranges); ++helper) schedule(work);
  work();
  while (progress->finished < ranges) std::this_thread::yield();
  if (progress->error) std::rethrow_exception(progress->error);
}

bool add_routine(const char* name, Routine in_float, Routine in_double) {
  return routines().emplace(name, std::pair(in_float, in_double)).second;
}

}  // namespace jaxconv

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxconv_handler, jaxconv::dispatch,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("routine")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("plan"));

// The widest vectors that this CPU and its system can run, in bytes. Ask the baseline build.
extern "C" int jaxconv_vector_bytes() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
#else
  return 16;
#endif
}

#pragma GCC visibility pop
