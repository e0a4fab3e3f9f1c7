#include "transport/rdma/endpoint.h"

#include <fcntl.h>

#include <cerrno>
#include <cstring>

#include "transport/queue_support.h"
#include "transport/rdma/thresholds.h"
#include "transport/stall_timer.h"

namespace farmem::rdma {
namespace {

rdma_conn_param Parameters() {
  rdma_conn_param parameters{};
  // Seven retries are the most there can be. A device then gives up after some seconds, but
  // Soft-RoCE never does, so the queues keep time themselves.
  parameters.retry_count = 7;
  // Credits mean that a message never finds no receive posted. If one did, 7 retries for ever.
  parameters.rnr_retry_count = 7;
  return parameters;
}

}  // namespace

absl::Status Endpoint::Open() {
  events_.reset(Api().rdma_create_event_channel());
  if (events_ == nullptr) return Failure("open the RDMA connection manager");
  fcntl(events_->fd, F_SETFL, O_NONBLOCK);
  rdma_cm_id* id = nullptr;
  if (Api().rdma_create_id(events_.get(), &id, nullptr, RDMA_PS_TCP) != 0) {
    return Failure("make an RDMA connection");
  }
  id_.reset(id);
  return absl::OkStatus();
}

absl::StatusOr<Endpoint> Endpoint::Resolve(wire::Address server, Duration timeout) {
  const auto milliseconds = static_cast<int>(
      std::clamp<int64_t>(std::chrono::ceil<std::chrono::milliseconds>(timeout).count(), 1,
                          kLongestResolveMilliseconds));
  Endpoint endpoint;
  FARMEM_RETURN_IF_ERROR(endpoint.Open());
  const char* what = "find an RDMA device that reaches it";
  if (Api().rdma_resolve_addr(endpoint.id(), nullptr, server.get(), milliseconds) != 0) {
    return Failure(what);
  }
  FARMEM_RETURN_IF_ERROR(endpoint.Expect(RDMA_CM_EVENT_ADDR_RESOLVED, what, timeout));
  what = "find an RDMA route to it";
  if (Api().rdma_resolve_route(endpoint.id(), milliseconds) != 0) return Failure(what);
  FARMEM_RETURN_IF_ERROR(endpoint.Expect(RDMA_CM_EVENT_ROUTE_RESOLVED, what, timeout));
  return endpoint;
}

absl::StatusOr<Endpoint> Endpoint::Bind(wire::Address local) {
  Endpoint endpoint;
  FARMEM_RETURN_IF_ERROR(endpoint.Open());
  local.SetPort(0);
  const char* what = "use that address for RDMA";
  if (Api().rdma_bind_addr(endpoint.id(), local.get()) != 0) return Failure(what);
  if (endpoint.device() == nullptr) return Failure(what, ENODEV);
  return endpoint;
}

absl::StatusOr<uint16_t> Endpoint::Listen() {
  if (Api().rdma_listen(id(), kListenBacklog) != 0) return Failure("listen for an RDMA connection");
  return ntohs(Api().rdma_get_src_port(id()));
}

absl::Status Endpoint::AwaitRequest(const wire::Nonce& secret, int socket, Duration timeout) {
  const Clock::time_point deadline = Clock::now() + timeout;
  for (;;) {
    Owned<rdma_cm_id> request;  // Destroying an id waits for its events, so this goes last.
    Owned<rdma_cm_event> event = NextEvent(deadline - Clock::now(), socket);
    if (event == nullptr) return Failure("get the client's RDMA connection", ETIMEDOUT);
    if (event->event != RDMA_CM_EVENT_CONNECT_REQUEST) continue;
    request.reset(event->id);
    // The transport may pad private data with zeros (rdma_get_cm_event(3)).
    const rdma_conn_param& asked = event->param.conn;
    if (asked.private_data_len >= secret.size() &&
        std::memcmp(asked.private_data, secret.data(), secret.size()) == 0) {
      event.reset();
      id_.swap(request);
      return absl::OkStatus();
    }
    Api().rdma_reject(request.get(), nullptr, 0);
  }
}

absl::Status Endpoint::Connect(const wire::Nonce& secret, Duration timeout) {
  rdma_conn_param parameters = Parameters();
  parameters.private_data = secret.data();  // A request has room for 56 bytes.
  parameters.private_data_len = sizeof secret;
  // librdmacm puts in the device's limit on reads in flight, and the server lowers it to its own.
  parameters.initiator_depth = RDMA_MAX_INIT_DEPTH;
  const char* what = "connect over RDMA";
  if (Api().rdma_connect(id(), &parameters) != 0) return Failure(what);
  return Expect(RDMA_CM_EVENT_ESTABLISHED, what, timeout);
}

// The queue pair is ready when rdma_accept returns. The server only ever answers, so it need not
// wait for RDMA_CM_EVENT_ESTABLISHED, which the first request may overtake.
absl::Status Endpoint::Accept() {
  rdma_conn_param parameters = Parameters();
  parameters.responder_resources = RDMA_MAX_RESP_RES;
  if (Api().rdma_accept(id(), &parameters) != 0) return Failure("accept an RDMA connection");
  return absl::OkStatus();
}

Owned<rdma_cm_event> Endpoint::NextEvent(Duration timeout, int socket) {
  for (StallTimer timer(timeout);;) {
    rdma_cm_event* event = nullptr;
    if (Api().rdma_get_cm_event(events_.get(), &event) == 0) return Owned<rdma_cm_event>(event);
    if (LastError() != EAGAIN || timer.Expired() || IsReadable(socket)) return nullptr;
    SleepUntil({Readable(events_->fd), Readable(socket)}, {}, timer.max_sleep());
  }
}

absl::Status Endpoint::Expect(rdma_cm_event_type type, const char* what, Duration timeout) {
  const Owned<rdma_cm_event> event = NextEvent(timeout);
  if (event == nullptr) return Failure(what, ETIMEDOUT);
  if (event->event == type) return absl::OkStatus();
  // The status is a negated errno value, or a reason of the transport (rdma_get_cm_event(3)).
  return Failure(what, event->status < 0 ? -event->status : ECONNREFUSED);
}

}  // namespace farmem::rdma
