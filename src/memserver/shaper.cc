#include "memserver/shaper.h"

#include <algorithm>

#include "memserver/thresholds.h"

namespace farmem::memserver {

void Shaper::Configure(size_t bytes_per_second, bool fair) {
  const std::lock_guard lock(mutex_);
  rate_ = bytes_per_second;
  fair_ = fair;
  quantum_ = fair ? std::clamp<size_t>(bytes_per_second / kQuantaPerSecond / kPageSize, 1,
                                       kMostQuantumPages)
                  : kSlabPages;
  free_at_ = Clock::now();
  for (Waiter* waiter : waiters_) waiter->wake.notify_one();
}

void Shaper::SetWeight(Flow& flow, double weight) {
  const std::lock_guard lock(mutex_);
  flow.weight_ = weight;
}

size_t Shaper::waiting() {
  const std::lock_guard lock(mutex_);
  return waiters_.size();
}

void Shaper::Acquire(Flow& flow, size_t bytes, Lane lane, const std::atomic<size_t>& hurried) {
  std::unique_lock lock(mutex_);
  if (rate_ == 0) return;
  const Clock::time_point now = Clock::now();
  flow.served_ =
      std::max(flow.served_, served_ - kCreditSeconds * static_cast<double>(rate_) / flow.weight_);
  if (fair_ && lane == Lane::kDemand && bytes <= kExpressBytes && flow.served_ < served_ &&
      free_at_ < now + TimeFor(kOverdraftQuanta * quantum_ * kPageSize)) {
    return Charge(flow, bytes, now);
  }

  Waiter me{flow, bytes, lane, hurried, now};
  waiters_.push_back(&me);
  for (Dispatch(now); !me.granted; Dispatch(Clock::now())) {
    if (waiters_.front() == &me) {
      me.wake.wait_until(lock, Clock::time_point(free_at_));
    } else {
      me.wake.wait(lock);
    }
  }
}

Duration Shaper::TimeFor(size_t bytes) const {
  return std::chrono::ceil<Duration>(
      std::chrono::duration<double>(static_cast<double>(bytes) / static_cast<double>(rate_)));
}

void Shaper::Charge(Flow& flow, size_t bytes, Clock::time_point now) {
  free_at_ = std::max(free_at_, now - kCatchUp) + TimeFor(bytes);
  served_ = std::max(served_, flow.served_);
  flow.served_ += static_cast<double>(bytes) / flow.weight_;
}

void Shaper::Dispatch(Clock::time_point now) {
  const auto rank = [&](const Waiter* waiter) {
    const bool is_urgent = (waiter->lane == Lane::kPrefetch && waiter->hurried > 0) ||
                           now - waiter->since > longest_yield_;
    return std::pair(waiter->flow.served_, is_urgent ? Lane::kDemand : waiter->lane);
  };
  bool front_left = false;
  while (!waiters_.empty() && (rate_ == 0 || free_at_ <= now)) {
    const auto next = fair_ ? std::ranges::min_element(waiters_, {}, rank) : waiters_.begin();
    Waiter& waiter = **next;
    if (rate_ != 0) Charge(waiter.flow, waiter.bytes, now);
    waiter.granted = true;
    waiter.wake.notify_one();
    front_left |= next == waiters_.begin();
    waiters_.erase(next);
  }
  if (front_left && !waiters_.empty()) waiters_.front()->wake.notify_one();
}

}  // namespace farmem::memserver
