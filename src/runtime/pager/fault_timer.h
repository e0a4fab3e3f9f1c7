// How long demand faults wait: from when the fault thread reads one until its page is in place.
#pragma once

#include <atomic>

#include "base/bounded_vector.h"
#include "base/latencies.h"
#include "base/page_set.h"
#include "runtime/pager/compiled_loops.h"

namespace farmem {

// Guarded by the pager's lock, except where it says otherwise.
class FaultTimer {
 public:
  void Begin(PageNo page, Clock::time_point since) {
    // The oldest is likely for a page that was unmapped instead.
    if (open_.full()) open_.Erase(open_.begin());
    open_.Push({page, since});
  }

  void End(PageNo chunk, const PageSet& pages) {
    for (size_t i = open_.size(); i-- > 0;) {
      const Wait& wait = open_[i];
      if (wait.page.chunk_start() != chunk || !pages[wait.page.index_in_chunk()]) continue;
      const Duration time = Clock::now() - wait.since;
      open_.Erase(&open_[i]);
      ++latencies_.counts[Latencies::BucketOf(time)];
      // Bounded steps, so that one stall does not move it far.
      usual_.store(usual() + (std::min(time, 2 * usual()) - usual()) / 8,
                   std::memory_order_relaxed);
      compiled_loops::Alert();
    }
  }

  const Latencies& latencies() const { return latencies_; }
  // For any thread.
  Duration usual() const { return usual_.load(std::memory_order_relaxed); }

 private:
  struct Wait {
    PageNo page;
    Clock::time_point since;
  };

  BoundedVector<Wait, 128> open_;
  Latencies latencies_;
  std::atomic<Duration> usual_{std::chrono::microseconds(100)};
};

}  // namespace farmem
