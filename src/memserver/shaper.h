#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <vector>

#include "memserver/thresholds.h"
#include "transport/store.h"

namespace farmem::memserver {

// Shares out one direction of the link. Between tenants it is start-time fair queuing: the next
// turn goes to the waiting tenant that has had least for its weight. Within a tenant it goes to the
// most urgent lane. Any thread may call.
class Shaper {
 public:
  // A tenant's account. Only the shaper touches it.
  class Flow {
    friend class Shaper;
    double weight_ = 1;
    double served_ = 0;  // Bytes, divided by the weight.
  };

  // A lower lane that has waited for `longest_yield` counts as demand, so that none starves.
  explicit Shaper(Duration longest_yield) : longest_yield_(longest_yield) {}
  Shaper() : Shaper(kLongestYield) {}

  // A rate of 0 lifts the limit. Unless `fair`, whole requests go in the order they came.
  void Configure(size_t bytes_per_second, bool fair);
  void SetWeight(Flow& flow, double weight);

  size_t rate() const { return rate_.load(std::memory_order_relaxed); }
  // The most pages that one turn should move.
  size_t quantum() const { return quantum_; }
  size_t waiting();

  // Sleeps until it is the turn of these bytes. While `hurried` is above 0, they count as demand.
  void Acquire(Flow& flow, size_t bytes, Lane lane, const std::atomic<size_t>& hurried);

 private:
  struct Waiter {
    Flow& flow;
    size_t bytes;
    Lane lane;
    const std::atomic<size_t>& hurried;
    Clock::time_point since;
    bool granted = false;
    std::condition_variable wake{};
  };

  Duration TimeFor(size_t bytes) const;
  void Charge(Flow& flow, size_t bytes, Clock::time_point now);
  void Dispatch(Clock::time_point now);

  const Duration longest_yield_;
  std::atomic<size_t> rate_ = 0;
  std::atomic<size_t> quantum_ = 1;
  std::mutex mutex_;
  bool fair_ = true;
  Clock::time_point free_at_;     // When the link has carried all that was granted.
  double served_ = 0;             // The virtual time: how far a tenant that always waits has got.
  std::vector<Waiter*> waiters_;  // Oldest first. Only the first waits with a timeout.
};

}  // namespace farmem::memserver
