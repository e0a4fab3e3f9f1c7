#pragma once

#include <poll.h>

#include <functional>
#include <span>
#include <string>
#include <vector>

#include "base/fd.h"
#include "transport/url.h"
#include "transport/wire/proof.h"
#include "transport/wire/socket.h"

namespace farmem::memserver {

// A connection that has been sent the challenge, and its handshake so far.
struct AcceptedSocket {
  Fd socket;
  Url::Scheme scheme{};  // Its listener's.
  wire::Address from;
  wire::Transcript transcript;

  std::string Name() const;  // For the log.
  // Answers the hello. The first bytes on a socket always fit its buffer, so this never waits.
  wire::Verdict SendWelcome(const wire::Secret& secret, wire::Welcome welcome) const;
  wire::Verdict Refuse(wire::Verdict verdict) const {
    return SendWelcome({}, {.verdict = verdict});
  }
};

// The connections whose hello has yet to arrive. Anyone can open one, so they get no thread, and
// their number is bounded. For one thread.
class HandshakeQueue {
 public:
  HandshakeQueue(size_t capacity, Duration timeout);

  // Sends the challenge. If the queue is full, the connection that has waited longest is closed.
  void Add(Fd socket, Url::Scheme scheme, const wire::Address& from);

  // Appends an event for each peer, and returns how long the caller may sleep on them.
  Duration AppendPollEvents(std::vector<pollfd>& events) const;
  // Takes those events, and passes on each peer whose hello is whole.
  void HandleEvents(std::span<const pollfd> events,
                    const std::function<void(AcceptedSocket)>& admit);

 private:
  struct Pending {
    AcceptedSocket accepted;
    size_t received_bytes = 0;
    Clock::time_point deadline;
  };

  static bool ReceiveHello(Pending& peer);

  const size_t capacity_;
  const Duration timeout_;
  std::vector<Pending> pending_;  // Oldest first.
};

}  // namespace farmem::memserver
