#pragma once

#include <utility>

#include "prefetch/tape/playback/thresholds.h"

namespace farmem::playback {

// Suspends the tape for one thread, with exponential backoff. A thread that uses the recorded
// memory in another order fits somewhere on the tape at every step, but keeps missing.
class Backoff {
 public:
  // Counts an access. Returns whether the tape is suspended for it.
  bool SkipAccess() {
    if (suspended_for_ == 0) return false;
    --suspended_for_;
    return true;
  }

  // Counts an access that the tape explained. Returns whether it ends a round of mostly misses.
  bool KeepsMissing(bool missed) {
    misses_ += missed ? 1 : 0;
    if (++explained_ % kBackoffRound != 0) return false;
    if (misses_ < kMissesToReset) next_suspension_ = kFirstSuspension;
    return std::exchange(misses_, 0) >= kMissesToSuspend;
  }

  void Suspend() {
    suspended_for_ = std::exchange(next_suspension_, kSuspensionGrowth * next_suspension_);
  }

 private:
  uint32_t explained_ = 0;
  uint32_t misses_ = 0;  // In this round.
  uint64_t suspended_for_ = 0;
  uint64_t next_suspension_ = kFirstSuspension;
};

}  // namespace farmem::playback
