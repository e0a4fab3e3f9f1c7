#include <fcntl.h>

#include "memserver/requests.h"
#include "transport/queue_support.h"
#include "transport/rdma/connection.h"
#include "transport/rdma/message_pipe.h"

namespace farmem::memserver {
namespace {

using wire::Verdict;

class PipePeer final : public Peer {
 public:
  explicit PipePeer(std::unique_ptr<rdma::Link> link) : pipe_(std::move(link)) {}

  bool Read(std::span<std::byte> bytes) override {
    small_.Append(bytes.data(), bytes.size());
    return Read(small_);
  }
  bool Read(Pieces& pieces) override { return Finish(nothing_, pieces); }
  bool Write(Pieces& pieces) override { return Finish(pieces, nothing_); }

 private:
  bool Finish(Pieces& out, Pieces& in) {
    while (pipe_.Pump(out, in) == 0) {
      if (out.empty() && in.empty()) return true;
      pipe_.link().Wait({}, kForever);
    }
    return false;
  }

  rdma::MessagePipe pipe_;
  Pieces small_;
  Pieces nothing_;
};

// Tells the client where to connect, and waits until it does.
absl::StatusOr<std::unique_ptr<rdma::Connection>> Invite(const AcceptedSocket& accepted,
                                                         wire::Welcome welcome, Client& client,
                                                         size_t buffer_size, Duration timeout) {
  const int socket = accepted.socket.get();
  RdmaDomain& domain = *client.domain;
  const auto refuse = [&](const absl::Status& status) {
    accepted.Refuse(Verdict::kNoRdma);
    return status;
  };
  const absl::StatusOr<ibv_pd*> protection = domain.Get();
  if (!protection.ok()) return refuse(protection.status());
  absl::StatusOr<rdma::Endpoint> endpoint = rdma::Endpoint::Bind(*domain.local());
  if (!endpoint.ok()) return refuse(endpoint.status());
  const absl::StatusOr<uint16_t> port = endpoint->Listen();
  if (!port.ok()) return refuse(port.status());

  welcome.port = *port;
  accepted.SendWelcome(client.secret, welcome);
  const wire::Nonce secret = accepted.transcript.Invitation(client.secret);
  FARMEM_RETURN_IF_ERROR(endpoint->AwaitRequest(secret, socket, timeout));
  Fd copy(fcntl(socket, F_DUPFD_CLOEXEC, 0));
  if (!copy.valid()) return rdma::Failure("watch the client", errno);
  return rdma::Connection::Open(*std::move(endpoint), std::move(copy), buffer_size, *protection);
}

}  // namespace

absl::StatusOr<Verdict> ServeRdmaQueue(const AcceptedSocket& accepted, wire::Welcome welcome,
                                       Client& client, Throttle& throttle,
                                       Duration handshake_timeout) {
  const int socket = accepted.socket.get();
  const bool one_sided = accepted.transcript.hello.role == wire::Role::kOneSided;
  auto link = Invite(accepted, welcome, client,
                     one_sided ? kPageSize : rdma::MessagePipe::kBufferSize, handshake_timeout);
  if (!link.ok()) return link.status();
  rdma::Endpoint& endpoint = (*link)->endpoint();
  if (one_sided) {
    FARMEM_RETURN_IF_ERROR(endpoint.Accept());
    // The device does all the work. This thread only keeps the queue pair until the client leaves.
    while (!IsReadable(socket)) SleepUntil({Readable(socket)}, {}, kForever);
    return Verdict::kOk;
  }
  PipePeer peer(*std::move(link));
  FARMEM_RETURN_IF_ERROR(endpoint.Accept());
  return ServeQueue(peer, *client.holder, throttle);
}

}  // namespace farmem::memserver
