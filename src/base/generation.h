// A forked child abandons its parent's threads, store and buffers, which it cannot destroy. So that
// a chain of forks does not grow, operator new marks what belongs to them, and the child frees it.
#pragma once

namespace farmem {

// Set on the runtime's threads. What they allocate then ends with this process's generation.
inline constinit thread_local bool allocates_for_generation = false;

template <bool kForGeneration>
class GenerationScope {
 public:
  // GCC's UBSan can take a reference to a thread-local variable for null, so this makes none.
  GenerationScope() : outer_(allocates_for_generation) {
    allocates_for_generation = kForGeneration;
  }
  GenerationScope(const GenerationScope&) = delete;
  GenerationScope& operator=(const GenerationScope&) = delete;
  ~GenerationScope() { allocates_for_generation = outer_; }

 private:
  bool outer_;
};

// While one of these lives, what the thread allocates stays valid in a forked child, or does not.
using KeptAcrossFork = GenerationScope<false>;
using FreedAfterFork = GenerationScope<true>;

}  // namespace farmem
