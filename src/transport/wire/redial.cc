#include "transport/wire/redial.h"

#include "transport/wire/session.h"
#include "transport/wire/thresholds.h"

namespace farmem {

int Redial::Step() {
  if (!dial_.active()) {
    if (max_sleep() > Duration::zero()) return EINPROGRESS;
    session_.Start(dial_, role_, lane_);
    since_ = Clock::now();
  }
  int error = dial_.Step();
  if (error == EINPROGRESS) {
    if (max_sleep() > Duration::zero()) return error;
    dial_.Cancel();
    error = ETIMEDOUT;
  }
  session_.NoteResult(dial_, error);
  since_ = Clock::now();
  pause_ =
      error == 0 ? Duration::zero() : std::min(longest_pause_, 2 * pause_ + wire::kFirstRetryPause);
  return error;
}

void Redial::Reset() {
  dial_.Cancel();
  pause_ = {};
}

Duration Redial::max_sleep() const {
  const Duration length = !dial_.active()     ? pause_
                          : dial_.connected() ? wire::kHandshakeTimeout
                                              : wire::kConnectTimeout;
  return since_ + length - Clock::now();
}

}  // namespace farmem
