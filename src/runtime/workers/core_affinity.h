#pragma once

#include <sched.h>

#include "base/units.h"

namespace farmem {

// Chooses where the fault thread runs while one thread causes all the misses.
//
// The two only take turns, so sharing a core saves waking another. But the kernel moves the woken
// thread away if it has an idle core, and then it is better to stay put and poll. Which of the two
// holds is found by timing both.
class CoreAffinity {
 public:
  // For the fault thread. A fault is `alone` if it is served with small pages of its own.
  void OnFault(uint32_t thread, bool alone);
  bool sharing() const { return sharing_; }

 private:
  void EndRound();
  void Share();
  void Leave();

  uint32_t thread_ = 0;
  uint32_t run_ = 0;  // Of that thread's faults.
  uint32_t others_ = 0;

  Clock::time_point block_start_;
  Duration best_block_ = kForever;  // Of this round. Others were disturbed.
  Duration usual_block_{};          // Of the last round before a trial.
  bool wants_to_share_ = false;
  bool on_trial_ = false;
  uint32_t rounds_between_trials_ = 1;
  uint32_t rounds_to_trial_ = 1;

  bool sharing_ = false;
  cpu_set_t allowed_{};
};

}  // namespace farmem
