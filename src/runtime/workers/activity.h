// Lets the monitor's thread sleep for as long as the program is idle.
#pragma once

#include "base/futex.h"

namespace farmem {

class Activity {
 public:
  // For any thread, after a fault or a free. Nearly always it is one load.
  static void Note() {
    if (watched_.load(std::memory_order_relaxed) != 0 && watched_.exchange(0) != 0)
      FutexWake(watched_);
  }

  // For the monitor. Whether there has been any since it last asked.
  static bool Take() { return watched_.exchange(1) == 0; }
  static void Await() {
    while (watched_ != 0) FutexWait(watched_, 1);
  }

 private:
  alignas(64) static inline constinit std::atomic<uint32_t> watched_ = 0;
};

}  // namespace farmem
