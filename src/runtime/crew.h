#pragma once

#include <absl/functional/function_ref.h>

#include "transport/store.h"
#include "uffd/mover.h"

namespace farmem {

// The workers, as the program's threads see them. Used by one thread at a time.
class Crew {
 public:
  virtual ~Crew() = default;

  // Runs the errand where the runtime's descriptors are, between two steps of the reclaimer, and
  // waits for it.
  using Errand = absl::FunctionRef<void(const Mover&, Store&)>;
  virtual void Run(Errand errand) = 0;

  // For an errand, while the pager is `forking` and no page is on its way out.
  virtual Queue& idle_queue() = 0;

  // Waits until the pager's bell for the program rings. May return early.
  virtual void AwaitProgress() = 0;
};

}  // namespace farmem
