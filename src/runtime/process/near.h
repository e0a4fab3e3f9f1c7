// Memory that is never far, for the runtime itself and for what libc allocates on its behalf.
#pragma once

#include <atomic>
#include <utility>

#include "base/units.h"

namespace farmem {

// Set on the runtime's threads, and on the program's while they are inside the runtime. The
// preload then serves malloc from the near heap, and passes every other call through.
inline constinit thread_local bool stay_near = false;

inline constinit thread_local bool is_runtime_thread = false;

class NearScope {
 public:
  NearScope() : outer_(std::exchange(stay_near, true)) {}
  NearScope(const NearScope&) = delete;
  NearScope& operator=(const NearScope&) = delete;
  ~NearScope() { stay_near = outer_; }

 private:
  bool outer_;
};

// Takes no lock, so it works in any thread at any time, and across a fork.
class NearHeap {
 public:
  // Null when it is used up. The alignment is a power of two.
  static void* Allocate(size_t bytes, size_t alignment = alignof(std::max_align_t));
  static void Free(void* block);
  static size_t UsableSize(const void* block);

  // Whether Allocate made it.
  static bool Owns(const void* block) {
    return reinterpret_cast<uintptr_t>(block) - first_segment_.load(std::memory_order_relaxed) <
               kFirstSegmentBytes ||
           (has_more_segments_.load(std::memory_order_relaxed) && OwnsSlowly(block));
  }

  // For what operator new has marked; see generation.h. A parent prepares, so that its child need
  // map nothing at first. The child then begins, and frees its parent's when it is done with it.
  static bool PrepareNextGeneration();
  static void BeginGeneration();
  static void FreeLastGeneration();

  static constexpr size_t kFirstSegmentBytes = 2 * kMiB;

 private:
  static bool OwnsSlowly(const void* block);

  static inline constinit std::atomic<uintptr_t> first_segment_ = uintptr_t{1} << 63;
  static inline constinit std::atomic<bool> has_more_segments_ = false;
};

[[noreturn]] void DieForLackOfRoom();

}  // namespace farmem
