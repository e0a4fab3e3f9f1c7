#pragma once

#include "base/status_file.h"
#include "memserver/server.h"

struct MHD_Daemon;

namespace farmem::memserver {

// Serves /metrics and /health over HTTP, on a thread of its own. The server outlives it.
class MetricsServer {
 public:
  // `address` is HOST[:PORT]. Without one it is the usual port on loopback, or a free one if
  // another server has that.
  static absl::StatusOr<std::unique_ptr<MetricsServer>> Start(
      const std::optional<std::string>& address, Server& server);
  MetricsServer(const MetricsServer&) = delete;
  MetricsServer& operator=(const MetricsServer&) = delete;
  ~MetricsServer();

  const std::string& address() const { return address_; }

 private:
  MetricsServer(MHD_Daemon* daemon, std::string address);

  MHD_Daemon* daemon_;
  std::string address_;
  StatusFile status_file_{StatusFile::kMetrics};
};

// Sends a line such as "READY=1" to systemd, if that started this process.
void NotifySystemd(std::string_view state);

}  // namespace farmem::memserver
