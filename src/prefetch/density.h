#pragma once

#include "prefetch/per_thread.h"
#include "prefetch/policy.h"

namespace farmem {

// Finds chunks that are used densely in no particular order, as by a sort or a blocked product.
//
// Under uniform access every chunk collects many misses in the end, and fetching it whole gains
// nothing. So misses count only within a window of as many of the thread's misses as the budget
// has chunks, in which uniform access gives each chunk less than one.
class DensityDetector {
 public:
  explicit DensityDetector(size_t local_pages) { Resize(local_pages); }

  void Resize(size_t local_pages) {
    window_ = std::clamp<uint64_t>(local_pages / kChunkPages, kShortestWindow, kLongestWindow);
  }

  // Returns whether this miss shows its chunk to be dense.
  bool OnMiss(const Access& miss) {
    History& history = histories_.Of(miss.thread);
    const uint32_t now = ++history.clock;
    const uint64_t chunk = miss.page.number() / kChunkPages;
    const auto tag = static_cast<uint16_t>(chunk / kEntries);
    Entry& entry = history.entries[chunk % kEntries];
    if (entry.misses == 0 || entry.tag != tag || now - entry.since > window_) entry = {now, tag, 0};
    if (++entry.misses < kDenseMisses) return false;
    entry = {};
    return true;
  }

 private:
  // About as many misses as cost the time of one whole chunk.
  static constexpr uint64_t kDenseMisses = 10;
  // In misses. The shortest leaves room for as many again in other chunks. The longest bounds how
  // thinly a dense chunk's misses may be spread.
  static constexpr uint64_t kShortestWindow = 2 * kDenseMisses;
  static constexpr uint64_t kLongestWindow = 2048;
  // Each thread's counters are a direct-mapped table, in which chunks 1 GiB apart collide.
  static constexpr uint64_t kEntries = 512;

  struct Entry {
    uint32_t since = 0;
    uint16_t tag = 0;
    uint16_t misses = 0;
  };
  struct History {
    uint32_t clock = 0;
    std::array<Entry, kEntries> entries;
  };

  uint64_t window_ = 0;
  PerThread<History> histories_;
};

}  // namespace farmem
