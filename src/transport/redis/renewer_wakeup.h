// Wakes all of the process's lease renewers. It is a futex, because a thread that is ending the
// program does not have their descriptors.
#pragma once

#include <climits>

#include "base/futex.h"

namespace farmem::redis {

inline constinit std::atomic<uint32_t> renewer_wakeups = 0;

inline void WakeRenewers() {
  ++renewer_wakeups;
  raw::Syscall(SYS_futex, &renewer_wakeups, FUTEX_WAKE_PRIVATE, INT_MAX);
}

}  // namespace farmem::redis
