#pragma once

#include <absl/functional/function_ref.h>

#include "runtime/pages/lock.h"
#include "transport/store.h"
#include "uffd/mover.h"

namespace farmem {

// Runs the program's tasks where the runtime's descriptors are. For one thread at a time, which
// waits for each.
class Executor {
 public:
  virtual ~Executor() = default;

  // Between two steps of the reclaimer, which never waits for the store.
  virtual void Run(absl::FunctionRef<void(const Mover&)> task) FARMEM_UNLOCKED = 0;
  // For such a task, while the pager is forking and no page is on its way out.
  virtual Queue& idle_queue() = 0;
  // On the control thread, which may.
  virtual void RunOnControlThread(absl::FunctionRef<void(Store&)> task) FARMEM_UNLOCKED = 0;

  // Waits until the pager's bell for the program rings. May return early.
  virtual void AwaitProgress() FARMEM_UNLOCKED = 0;
};

}  // namespace farmem
