#include "memserver/metrics_server.h"

#include <fcntl.h>
#include <microhttpd.h>
#include <sys/un.h>

#include "memserver/metrics.h"
#include "memserver/thresholds.h"

namespace farmem::memserver {
namespace {

std::pair<unsigned, std::string> Page(std::string_view method, std::string_view path,
                                      Server& server) {
  if (method != "GET" && method != "HEAD") return {MHD_HTTP_METHOD_NOT_ALLOWED, "use GET\n"};
  if (path == "/metrics") return {MHD_HTTP_OK, FormatMetrics(server)};
  if (path != "/health") return {MHD_HTTP_NOT_FOUND, "there are /metrics and /health\n"};
  if (server.clients().draining()) return {MHD_HTTP_SERVICE_UNAVAILABLE, "draining\n"};
  return {MHD_HTTP_OK, "ok\n"};
}

MHD_Result Respond(void* server, MHD_Connection* connection, const char* path, const char* method,
                   const char* /*version*/, const char* /*upload*/, size_t* /*upload_bytes*/,
                   void** /*request*/) {
  auto [code, body] = Page(method, path, *static_cast<Server*>(server));
  MHD_Response* const response =
      MHD_create_response_from_buffer(body.size(), body.data(), MHD_RESPMEM_MUST_COPY);
  if (response == nullptr) return MHD_NO;
  MHD_add_response_header(response, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");
  const MHD_Result result = MHD_queue_response(connection, code, response);
  MHD_destroy_response(response);
  return result;
}

absl::StatusOr<std::unique_ptr<Listener>> ListenForScrapers(std::string_view address) {
  const absl::StatusOr<Url> url = ParseMetricsAddress(address);
  if (!url.ok()) return url.status();
  return Listener::Open(*url, true);
}

}  // namespace

absl::StatusOr<std::unique_ptr<MetricsServer>> MetricsServer::Start(
    const std::optional<std::string>& address, Server& server) {
  auto listener = ListenForScrapers(address.value_or("127.0.0.1"));
  if (!listener.ok() && !address) listener = ListenForScrapers("127.0.0.1:0");
  if (!listener.ok()) {
    return absl::InvalidArgumentError("--metrics: " + std::string(listener.status().message()));
  }
  Fd socket(fcntl((*listener)->socket(), F_DUPFD_CLOEXEC, 0));
  if (!socket.valid()) return ErrnoStatus(errno, "cannot serve metrics");
  MHD_Daemon* const daemon = MHD_start_daemon(
      MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, nullptr, nullptr, Respond, &server,
      MHD_OPTION_LISTEN_SOCKET, socket.Release(), MHD_OPTION_CONNECTION_LIMIT, kMostScrapers,
      MHD_OPTION_CONNECTION_TIMEOUT, kScraperTimeoutSeconds, MHD_OPTION_CONNECTION_MEMORY_LIMIT,
      kMostRequestBytes, MHD_OPTION_END);
  if (daemon == nullptr)
    return absl::InternalError("cannot serve metrics; check ulimit -u, or pass --metrics off");
  const std::string url = (*listener)->url().ToString();
  return std::unique_ptr<MetricsServer>(new MetricsServer(daemon, url.substr(url.find("//") + 2)));
}

MetricsServer::MetricsServer(MHD_Daemon* daemon, std::string address)
    : daemon_(daemon), address_(std::move(address)) {
  status_file_.Show(address_ + "\n");
}

MetricsServer::~MetricsServer() { MHD_stop_daemon(daemon_); }

void NotifySystemd(std::string_view state) {
  const char* const variable = getenv("NOTIFY_SOCKET");
  const std::string_view path = variable == nullptr ? "" : variable;
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.empty() || path.size() > sizeof address.sun_path) return;
  path.copy(address.sun_path, path.size());
  if (path[0] == '@') address.sun_path[0] = 0;  // The abstract namespace.
  const Fd socket(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  sendto(socket.get(), state.data(), state.size(), MSG_NOSIGNAL,
         reinterpret_cast<const sockaddr*>(&address),
         static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size()));
}

}  // namespace farmem::memserver
