// memserver: lends this machine's RAM to farmem clients.
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/signalfd.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <csignal>
#include <cstdio>
#include <exception>
#include <string>
#include <vector>

#include "base/available_memory.h"
#include "base/log.h"
#include "base/parse.h"
#include "base/suggest.h"
#include "memserver/metrics_server.h"
#include "memserver/server.h"
#include "memserver/thresholds.h"
#include "memserver/worker.h"

namespace farmem::memserver {
namespace {

struct Arguments {
  std::vector<std::string> urls = {"tcp://127.0.0.1:" + std::to_string(kDefaultPort)};
  std::optional<std::string> capacity;
  std::optional<std::string> config;
  std::optional<std::string> metrics;
  std::vector<std::string> plugins;
  bool allow_anonymous = false;
};

absl::StatusOr<size_t> ChooseCapacity(const std::optional<std::string>& text) {
  const size_t available = AvailableMemory();
  if (!text) return std::max(kSlabSize, available / 4 * kDefaultCapacityQuarters);
  absl::StatusOr<size_t> bytes = ParseSize(*text);
  if (!bytes.ok()) {
    return absl::InvalidArgumentError("--capacity: " + std::string(bytes.status().message()));
  }
  if (*bytes < kSlabSize) {
    return absl::InvalidArgumentError("--capacity " + Quote(*text) +
                                      " is less than one slab: give at least 16M");
  }
  if (*bytes > available) {
    spdlog::warn("only {} MiB are available: lower --capacity, or the kernel may kill this server",
                 available / kMiB);
  }
  return bytes;
}

absl::StatusOr<std::vector<Url>> ParseUrls(const std::vector<std::string>& texts) {
  std::vector<Url> urls;
  for (const std::string& text : texts) {
    absl::StatusOr<Url> url = ParseUrl(text);
    if (!url.ok()) return url.status();
    urls.push_back(*std::move(url));
  }
  return urls;
}

// An rdma:// listener is a TCP listener that also offers queue pairs, so the two share a port.
bool IsServedByRdmaListener(Url url, const std::vector<Url>& urls) {
  if (url.scheme != Url::Scheme::kTcp || url.port == 0) return false;
  url.scheme = Url::Scheme::kRdma;
  return std::ranges::find(urls, url) != urls.end();
}

// Goes as far as an ordinary user may, and returns the new limit.
rlim_t RaiseLimit(int resource) {
  rlimit limit{};
  getrlimit(resource, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(resource, &limit);
  return limit.rlim_cur;
}

void CheckLockedMemory(size_t capacity) {
  const rlim_t limit = RaiseLimit(RLIMIT_MEMLOCK);
  if (limit >= capacity || geteuid() == 0) return;
  spdlog::warn("RDMA locks what it lends, and only {} MiB may be locked: use ulimit -l unlimited",
               limit / kMiB);
}

// Becomes readable on SIGTERM, SIGINT or SIGHUP. Call before any thread starts.
Fd WatchForSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGHUP);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return Fd(signalfd(-1, &signals, SFD_CLOEXEC));
}

using Listeners = std::vector<std::unique_ptr<Listener>>;

void Apply(const Config& config, const Arguments& arguments, Server& server) {
  for (const auto& [name, tenant] : config.tenants) {
    if (tenant.token.size() >= kShortestSafeToken) continue;
    spdlog::warn("the token of tenant {} is short enough to guess: use openssl rand -hex 16",
                 Quote(name));
  }
  server.Configure(config, arguments.allow_anonymous);
}

void Reload(const Arguments& arguments, const Listeners& listeners, Server& server) {
  if (!arguments.config) return spdlog::warn("nothing to reload: start memserver with --config");
  absl::StatusOr<Config> config = ReadConfig(*arguments.config);
  if (config.ok() && config->tenants.empty() && !arguments.allow_anonymous &&
      std::ranges::any_of(listeners, &Listener::is_public)) {
    config = absl::FailedPreconditionError(
        *arguments.config + " has no tenant, which would let in anyone who can reach the server");
  }
  if (!config.ok()) {
    return spdlog::error("keeping the old configuration: {}",
                         std::string(config.status().message()));
  }
  Apply(*config, arguments, server);
  spdlog::info("reloaded {}: {} tenants", *arguments.config, config->tenants.size());
}

void RunUntilStopped(const Arguments& arguments, const Listeners& listeners, int signals,
                     Server& server) {
  Clients& clients = server.clients();
  Clock::time_point next_report;
  for (;;) {
    if (server.Step(listeners, signals, clients.draining() ? kDrainCheckInterval : kForever)) {
      signalfd_siginfo signal{};
      if (read(signals, &signal, sizeof signal) != sizeof signal) continue;
      if (signal.ssi_signo == SIGHUP) {
        Reload(arguments, listeners, server);
      } else if (clients.draining()) {
        return;
      } else {
        clients.Drain();
        NotifySystemd("STOPPING=1");
      }
    }
    if (!clients.draining()) continue;
    const std::string awaited = clients.Describe();
    if (awaited.empty()) return;
    if (Clock::now() < next_report) continue;
    next_report = Clock::now() + kDrainReportInterval;
    spdlog::info("draining: waiting for {}; a second signal stops now, and loses their pages",
                 awaited);
  }
}

absl::Status Serve(const Arguments& arguments) {
  const absl::StatusOr<Config> config = arguments.config ? ReadConfig(*arguments.config) : Config();
  if (!config.ok()) return config.status();
  const absl::StatusOr<size_t> capacity = ChooseCapacity(arguments.capacity);
  if (!capacity.ok()) return capacity.status();
  const absl::StatusOr<std::vector<Url>> urls = ParseUrls(arguments.urls);
  if (!urls.ok()) return urls.status();
  RaiseLimit(RLIMIT_NOFILE);  // Each connection and each shm: slab takes a descriptor.
  std::signal(SIGPIPE, SIG_IGN);
  const Fd signals = WatchForSignals();
  if (!signals.valid()) return ErrnoStatus(errno, "cannot watch for signals");

  absl::StatusOr<Plugins> plugins = Plugins::Load(arguments.plugins);
  if (!plugins.ok()) return plugins.status();

  Server server(*capacity, Limits{}, *std::move(plugins));
  Apply(*config, arguments, server);
  Listeners listeners;
  std::string announcement;
  for (const Url& url : *urls) {
    if (IsServedByRdmaListener(url, *urls)) {
      announcement += "listening on " + url.ToString() + "\n";
      continue;
    }
    auto listener = Listener::Open(url, arguments.allow_anonymous || !config->tenants.empty());
    if (!listener.ok()) return listener.status();
    announcement += "listening on " + (*listener)->url().ToString() + "\n";
    listeners.push_back(*std::move(listener));
    if (url.scheme == Url::Scheme::kRdma) CheckLockedMemory(*capacity);
  }
  absl::StatusOr<std::unique_ptr<MetricsServer>> metrics_server = nullptr;
  if (arguments.metrics != "off") metrics_server = MetricsServer::Start(arguments.metrics, server);
  if (!metrics_server.ok()) {
    if (arguments.metrics) return metrics_server.status();
    // Nobody asked for them, and loopback is down in a new network namespace.
    spdlog::warn("serving no metrics: {}", std::string(metrics_server.status().message()));
  } else if (*metrics_server != nullptr) {
    spdlog::info("metrics at http://{}/metrics", (*metrics_server)->address());
  }
  spdlog::info("lending up to {} MiB", RoundDown(*capacity, kSlabSize) / kMiB);
  std::fputs(announcement.c_str(), stdout);
  std::fflush(stdout);
  NotifySystemd("READY=1");
  RunUntilStopped(arguments, listeners, signals.get(), server);
  spdlog::info("stopping");
  return absl::OkStatus();
}

int Main(int argc, char** argv) {
  if (argc > 1 && argv[1] == kWorkerFlag) {
    return WorkerMain(std::vector<std::string>(argv + 2, argv + argc));
  }
  Arguments arguments;
  CLI::App app("Lends this machine's RAM to farmem clients.", "memserver");
  app.add_option("--listen", arguments.urls,
                 "tcp://HOST[:PORT], rdma://HOST[:PORT] or shm:SOCKET_PATH; "
                 "may be repeated; port 0 picks a free port")
      ->type_name("URL")
      ->allow_extra_args(false)
      ->capture_default_str();
  app.add_option("--capacity", arguments.capacity,
                 "Memory for all clients together, such as 8G (default: 3/4 of what is available)")
      ->type_name("SIZE");
  app.add_option("--config", arguments.config, "Tenants and bandwidth, in TOML; SIGHUP reloads it")
      ->type_name("FILE");
  app.add_option("--plugin", arguments.plugins,
                 "A shared library of functions that clients may run here; may be repeated")
      ->type_name("FILE")
      ->allow_extra_args(false);
  app.add_option("--metrics", arguments.metrics,
                 "Where to serve /metrics and /health, or off "
                 "(default: 127.0.0.1:9470, or a free port if that is taken)")
      ->type_name("HOST[:PORT]");
  app.add_flag("--allow-anonymous", arguments.allow_anonymous,
               "Serve clients that name no tenant, even beyond loopback or beside tenants");
  app.set_version_flag("--version", "memserver " FARMEM_VERSION);
  app.footer("Example: memserver --listen tcp://0.0.0.0 --capacity 64G --config tenants.toml");
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    std::fprintf(stderr, "memserver: %s%s (see 'memserver --help')\n", error.what(),
                 SuggestOption(app, {argv + 1, argv + argc}).c_str());
    return kExitFailure;
  }

  spdlog::set_default_logger(spdlog::stderr_logger_mt("memserver"));
  const absl::Status status = Serve(arguments);
  if (status.ok()) return 0;
  std::fprintf(stderr, "memserver: %s\n", std::string(status.message()).c_str());
  return kExitFailure;
}

}  // namespace
}  // namespace farmem::memserver

int main(int argc, char** argv) try {
  return farmem::memserver::Main(argc, argv);
} catch (const std::exception& error) {
  std::fprintf(stderr, "memserver: %s\n", error.what());
  return farmem::kExitFailure;
}
