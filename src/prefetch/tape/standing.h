#pragma once

#include <cstdint>
#include <utility>

namespace farmem {

// How well a tape has been serving a thread. One that uses the same memory in another order fits
// somewhere on the tape at every step, but keeps missing. Then the tape is set aside, for longer
// each time, until it has served well again.
class Standing {
 public:
  // Counts an access. Returns whether the tape is set aside for it.
  bool Rests() {
    if (strided_ > 0) --strided_;
    if (rest_ == 0) return false;
    --rest_;
    return true;
  }

  // Counts an access that the tape explained. Returns whether it ends a round of mostly misses.
  bool KeepsMissing(bool missed) {
    misses_ += missed ? 1 : 0;
    if (++explained_ % kRound != 0) return false;
    if (misses_ < kRound / 4) next_rest_ = kFirstRest;
    return std::exchange(misses_, 0) >= kRound * 2 / 3;
  }

  void SetAside() { rest_ = std::exchange(next_rest_, 4 * next_rest_); }

  // Whether the fallback has lately seen the thread take wide strides.
  bool strided() const { return strided_ > 0; }
  void NoteStride() { strided_ = kStrideMemory; }

 private:
  static constexpr uint32_t kRound = 256;
  static constexpr uint64_t kFirstRest = 1024;
  static constexpr uint32_t kStrideMemory = 48;

  uint32_t explained_ = 0;
  uint32_t misses_ = 0;  // In this round.
  uint32_t strided_ = 0;
  uint64_t rest_ = 0;
  uint64_t next_rest_ = kFirstRest;
};

}  // namespace farmem
