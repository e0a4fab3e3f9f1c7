#pragma once

#include <atomic>

#include "base/fd.h"
#include "transport/store.h"

namespace farmem {

// Wakes one thread. A ring is never lost, and costs nothing while that thread is awake.
class Doorbell {
 public:
  // Marks the calling thread as one that shares the runtime's descriptor table.
  static void AdmitThisThread();

  // Needed before the second Sleep.
  absl::Status OpenDescriptor();
  void CloseDescriptor() { event_.Reset(); }

  // The program's threads cannot reach the descriptor, so their rings do not end the second Sleep.
  // Whoever expects one passes a timeout.
  void Ring();

  // Takes a ring without sleeping.
  bool WasRung() { return state_.load() == kRung && state_.exchange(kAwake) == kRung; }
  void Sleep(Duration timeout = kForever);
  // Also wakes for the queue and for `descriptor`, unless that is negative.
  void Sleep(Queue& queue, int descriptor, Duration timeout);

 private:
  enum : uint32_t { kAwake, kRung, kOnFutex, kOnDescriptor };

  std::atomic<uint32_t> state_ = kAwake;
  std::atomic<uint64_t> unread_ = 0;  // Writes to `event_`, including one that is about to happen.
  Fd event_;
};

}  // namespace farmem
