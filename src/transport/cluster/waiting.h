#pragma once

#include <climits>
#include <mutex>
#include <utility>

#include "base/futex.h"
#include "transport/cluster/thresholds.h"

namespace farmem::cluster {

using Lock = std::unique_lock<Mutex>;

// Releases a lock for a scope.
class Unlocked {
 public:
  explicit Unlocked(Lock& lock) : lock_(lock) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { lock_.lock(); }

 private:
  Lock& lock_;
};

// A condition variable for Mutex. The caller of either method holds the mutex.
class ConditionVariable {
 public:
  // May return early.
  void Wait(Lock& lock, Duration timeout = kForever) {
    if (timeout <= Duration::zero()) return;
    const uint32_t seen = sequence_;
    ++sleepers_;
    lock.unlock();
    FutexWait(sequence_, seen, timeout);
    lock.lock();
    --sleepers_;
  }

  void Notify(int sleepers = INT_MAX) {
    if (sleepers_ == 0) return;
    ++sequence_;
    raw::Syscall(SYS_futex, &sequence_, FUTEX_WAKE_PRIVATE, sleepers);
  }

 private:
  std::atomic<uint32_t> sequence_ = 0;
  size_t sleepers_ = 0;
};

// Elapsed time, for one thread. A long gap between two updates is capped, so that a process that
// was itself stopped does not time out its stores.
class Stopwatch {
 public:
  Duration Update() {
    const Clock::time_point now = Clock::now();
    return elapsed_ += std::min<Duration>(now - std::exchange(last_update_, now), kLongestGap);
  }
  Duration elapsed() const { return elapsed_; }

 private:
  Clock::time_point last_update_ = Clock::now();
  Duration elapsed_{};
};

}  // namespace farmem::cluster
