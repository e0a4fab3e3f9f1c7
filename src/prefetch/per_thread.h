#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace farmem {

// A history for each thread, as in Canvas (Wang et al.), so that one thread's accesses do not hide
// another's pattern. When the table is full, the thread that was seen longest ago loses its place.
template <typename History>
class PerThread {
 public:
  // It bounds the memory, and the search that each access makes.
  static constexpr size_t kThreads = 64;

  History& Of(uint32_t thread) {
    auto i = static_cast<size_t>(std::ranges::find(threads_, thread) - threads_.begin());
    if (i == kThreads) {
      i = static_cast<size_t>(std::ranges::min_element(last_seen_) - last_seen_.begin());
      threads_[i] = thread;
      histories_[i] = History();
    }
    last_seen_[i] = ++clock_;
    return histories_[i];
  }

 private:
  std::array<uint32_t, kThreads> threads_{};
  std::array<uint64_t, kThreads> last_seen_{};
  std::array<History, kThreads> histories_{};
  uint64_t clock_ = 0;
};

}  // namespace farmem
