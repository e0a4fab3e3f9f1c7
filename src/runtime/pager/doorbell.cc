#include "runtime/pager/doorbell.h"

#include <sys/eventfd.h>

#include <cerrno>

#include "base/futex.h"

namespace farmem {
namespace {

constinit thread_local bool admitted = false;

}  // namespace

void Doorbell::AdmitThisThread() { admitted = true; }

absl::Status Doorbell::OpenDescriptor() {
  event_ = Fd(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  return event_.valid() ? absl::OkStatus() : ErrnoStatus(errno, "eventfd");
}

void Doorbell::Ring() {
  uint32_t state = state_.load();
  do {
    if (state == kOnDescriptor && !admitted) return;
  } while (!state_.compare_exchange_weak(state, kRung));
  if (state == kOnFutex) FutexWake(state_);
  if (state == kOnDescriptor) {
    const uint64_t one = 1;
    ++unread_;
    raw::Syscall(SYS_write, event_.get(), &one, sizeof one);
  }
}

void Doorbell::Sleep(Duration timeout) {
  uint32_t expected = kAwake;
  if (state_.compare_exchange_strong(expected, kOnFutex)) FutexWait(state_, kOnFutex, timeout);
  state_.exchange(kAwake);
}

void Doorbell::Sleep(Queue& queue, int descriptor, Duration timeout) {
  uint32_t expected = kAwake;
  if (state_.compare_exchange_strong(expected, kOnDescriptor)) {
    const std::array descriptors{event_.get(), descriptor};
    queue.Wait(std::span(descriptors).first(descriptor < 0 ? 1 : 2), timeout);
  }
  state_.exchange(kAwake);
  if (uint64_t count = 0; unread_ > 0) {
    raw::Syscall(SYS_read, event_.get(), &count, sizeof count);
    unread_ -= count;
  }
}

}  // namespace farmem
