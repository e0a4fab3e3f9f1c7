#pragma once

#include <algorithm>

#include "base/units.h"

namespace farmem {

// Measures how long a peer has made no progress, for one thread. A gap between two checks counts
// for max_sleep at most, so that a process that was itself stopped (Ctrl-Z, a debugger) does not
// time out its peer.
class StallTimer {
 public:
  explicit StallTimer(Duration timeout) : timeout_(timeout) {}

  // The longest that the caller should sleep between two calls of Expired.
  Duration max_sleep() const {
    return timeout_ == kForever ? kForever : timeout_ / 4 + Duration(1);
  }

  // Call after each attempt that made no progress.
  bool Expired() {
    const Clock::time_point now = Clock::now();
    waited_ = waiting_ ? waited_ + std::min(now - last_check_, max_sleep()) : Duration::zero();
    waiting_ = true;
    last_check_ = now;
    return waited_ > timeout_;
  }

  Duration waited() const { return waiting_ ? waited_ : Duration::zero(); }
  void NoteProgress() { waiting_ = false; }

 private:
  Duration timeout_;
  bool waiting_ = false;
  Duration waited_{};
  Clock::time_point last_check_;
};

}  // namespace farmem
