#pragma once

#include <ctime>

#include "base/raw.h"

namespace farmem {

// For a wait that is nearly always over in microseconds, and that nothing announces the end of.
class Backoff {
 public:
  // For a wait on a thread that is asleep, and may need this core.
  static Backoff WithoutSpinning() { return Backoff(kSpins); }
  Backoff() = default;

  void Pause() {
    static constexpr timespec kNap{0, 50'000};
    if (++pauses_ <= kSpins) return __builtin_ia32_pause();
    if (pauses_ <= kSpins + kYields) return void(raw::Syscall(SYS_sched_yield));
    raw::Syscall(SYS_nanosleep, &kNap, 0);
  }

 private:
  static constexpr uint64_t kSpins = 128;
  static constexpr uint64_t kYields = 256;

  explicit Backoff(uint64_t pauses) : pauses_(pauses) {}

  uint64_t pauses_ = 0;
};

}  // namespace farmem
