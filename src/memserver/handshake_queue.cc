#include "memserver/handshake_queue.h"

#include <netdb.h>

#include <cerrno>

#include "memserver/rate_limited_log.h"

namespace farmem::memserver {

std::string AcceptedSocket::Name() const {
  if (from.family() != AF_INET && from.family() != AF_INET6) {
    ucred peer{};
    socklen_t size = sizeof peer;
    getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
    return "process " + std::to_string(peer.pid);
  }
  std::array<char, NI_MAXHOST> host{};
  getnameinfo(from.get(), from.size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST);
  return std::string(host.data()) + " port " + std::to_string(from.port());
}

wire::Verdict AcceptedSocket::SendWelcome(const wire::Secret& secret, wire::Welcome welcome) const {
  welcome.proof = transcript.ProveWelcome(secret, welcome);
  wire::Send(socket.get(), wire::AsBytes(welcome), Duration::zero());
  return welcome.verdict;
}

HandshakeQueue::HandshakeQueue(size_t capacity, Duration timeout)
    : capacity_(capacity), timeout_(timeout) {
  pending_.reserve(capacity);
}

void HandshakeQueue::Add(Fd socket, Url::Scheme scheme, const wire::Address& from) {
  if (pending_.size() == capacity_) {
    WarnRateLimited("dropped " + pending_.front().accepted.Name() +
                    ": too many peers have yet to say hello");
    pending_.erase(pending_.begin());
  }
  wire::Challenge challenge{.preamble{}, .nonce = wire::RandomNonce()};
  if (wire::Send(socket.get(), wire::AsBytes(challenge), Duration::zero()) != 0) return;
  pending_.push_back(
      {{std::move(socket), scheme, from, {challenge.nonce, {}}}, 0, Clock::now() + timeout_});
}

Duration HandshakeQueue::AppendPollEvents(std::vector<pollfd>& events) const {
  for (const Pending& peer : pending_) events.push_back({peer.accepted.socket.get(), POLLIN, 0});
  return pending_.empty() ? kForever : pending_.front().deadline - Clock::now();
}

void HandshakeQueue::HandleEvents(std::span<const pollfd> events,
                                  const std::function<void(AcceptedSocket)>& admit) {
  const Clock::time_point now = Clock::now();
  for (size_t i = 0; i < events.size(); ++i) {
    Pending& peer = pending_[i];
    if (events[i].revents != 0 && !ReceiveHello(peer)) {
      peer.accepted.socket.Reset();
    } else if (peer.received_bytes == sizeof(wire::Hello)) {
      admit(std::move(peer.accepted));
    } else if (now >= peer.deadline) {
      WarnRateLimited("dropped " + peer.accepted.Name() + ": no handshake in time");
      peer.accepted.socket.Reset();
    }
  }
  std::erase_if(pending_, [](const Pending& peer) { return !peer.accepted.socket.valid(); });
}

// Returns false if the connection must be closed.
bool HandshakeQueue::ReceiveHello(Pending& peer) {
  wire::Hello& hello = peer.accepted.transcript.hello;
  const auto rest = wire::AsBytes(hello).subspan(peer.received_bytes);
  const ssize_t received = recv(peer.accepted.socket.get(), rest.data(), rest.size(), MSG_DONTWAIT);
  if (received <= 0) return received < 0 && (errno == EAGAIN || errno == EINTR);
  peer.received_bytes += static_cast<size_t>(received);
  // What has not come yet still has the right values.
  if (hello.preamble.magic != wire::kMagic) {
    WarnRateLimited("dropped " + peer.accepted.Name() + ": it is not a farmem client");
    return false;
  }
  if (peer.received_bytes >= sizeof hello.preamble && hello.preamble.version != wire::kVersion) {
    WarnRateLimited("dropped " + peer.accepted.Name() + ", which speaks version " +
                    std::to_string(hello.preamble.version) + ": " +
                    Explain(wire::Verdict::kWrongVersion));
    return false;
  }
  return true;
}

}  // namespace farmem::memserver
