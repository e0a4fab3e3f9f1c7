#pragma once

#include "transport/wire/dial.h"

namespace farmem {

class Session;

// Tries again and again to replace one connection, without sleeping or allocating.
class Redial {
 public:
  Redial(Session& session, wire::Role role, Lane lane, Duration longest_pause)
      : session_(session), role_(role), lane_(lane), longest_pause_(longest_pause) {}

  // Returns 0 once `dial` has a socket, EINPROGRESS, or why an attempt has just failed.
  int Step();
  // The next Step starts afresh.
  void Reset();

  wire::Dial& dial() { return dial_; }
  // Step has something to do after that event, or this time.
  Duration max_sleep() const;

 private:
  Session& session_;
  const wire::Role role_;
  const Lane lane_;
  const Duration longest_pause_;
  wire::Dial dial_;
  Duration pause_{};
  Clock::time_point since_;  // The start of the attempt, or of the pause.
};

}  // namespace farmem
