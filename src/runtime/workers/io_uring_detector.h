#pragma once

#include "runtime/pager/pager.h"

namespace farmem {

// Finds out whether the program uses io_uring, and tells the pager. liburing makes its own system
// calls, so the only sign is a descriptor. For the reclaimer, without the pager's lock.
class IoUringDetector {
 public:
  explicit IoUringDetector(Pager& pager) : pager_(pager) {}

  // Returns whether there is or was a ring. With hundreds of descriptors, does as LookNowAndThen.
  bool Look();
  // Takes 1% of the time.
  void LookNowAndThen();

 private:
  void Scan();

  Pager& pager_;
  bool found_ = false;
  Clock::time_point next_;
  size_t descriptors_ = 0;
};

}  // namespace farmem
