#include "cli/sources.h"

#include <absl/strings/numbers.h>
#include <fcntl.h>
#include <poll.h>

#include <filesystem>

#include "base/status_file.h"
#include "cli/thresholds.h"
#include "transport/wire/socket.h"

namespace farmem {
namespace {

// Processes come and go meanwhile, so no failure is an error.
std::vector<std::filesystem::path> Entries(const std::filesystem::path& directory) {
  std::vector<std::filesystem::path> entries;
  std::error_code error;
  for (std::filesystem::directory_iterator it(directory, error), end; !error && it != end;
       it.increment(error)) {
    entries.push_back(it->path());
  }
  return entries;
}

std::string FirstLine(const std::filesystem::path& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY));
  std::array<char, 2 * kPageSize> text;
  const ssize_t size = std::max<ssize_t>(read(file.get(), text.data(), text.size()), 0);
  return {text.begin(), std::find(text.begin(), text.begin() + size, '\n')};
}

std::optional<std::filesystem::path> FindStatusFile(const std::filesystem::path& task,
                                                    const std::string& name) {
  for (const std::filesystem::path& link : Entries(task / "fd")) {
    std::error_code ignored;
    if (std::filesystem::read_symlink(link, ignored) == "/memfd:" + name + " (deleted)")
      return link;
  }
  return std::nullopt;
}

std::optional<StatsLine> ReadStats(const std::filesystem::path& process) {
  for (const std::filesystem::path& task : Entries(process / "task")) {
    // The runtime's threads have descriptors of their own.
    if (FirstLine(task / "comm") != "farmem-reclaim") continue;
    const std::optional<std::filesystem::path> status_file =
        FindStatusFile(task, StatusFile::kStats);
    // A line may be read while it is being written.
    for (int tries = 0; status_file && tries < kStatusReadTries; ++tries) {
      absl::StatusOr<StatsLine> line = ParseStatsLine(FirstLine(*status_file));
      if (line.ok()) return *std::move(line);
    }
  }
  return std::nullopt;
}

}  // namespace

StatusFiles ReadStatusFiles() {
  StatusFiles status_files;
  for (const std::filesystem::path& process : Entries("/proc")) {
    int64_t pid = 0;
    if (!absl::SimpleAtoi(process.filename().native(), &pid)) continue;
    if (std::optional<StatsLine> line = ReadStats(process)) {
      line->pid = pid;  // In a container, it reports another pid.
      status_files.processes.push_back(*std::move(line));
    }
    // In another network namespace, its address would mean something else.
    std::error_code ignored;
    if (FirstLine(process / "comm") != "memserver" ||
        !std::filesystem::equivalent(process / "ns/net", "/proc/self/ns/net", ignored)) {
      continue;
    }
    if (const auto status_file = FindStatusFile(process, StatusFile::kMetrics))
      status_files.servers.push_back(FirstLine(*status_file));
  }
  return status_files;
}

absl::StatusOr<ServerReading> Scrape(const std::string& address) {
  // In this version the reply is never chunked, and ends with the connection.
  constexpr std::string_view kRequest = "GET /metrics HTTP/1.0\r\n\r\n";
  const absl::StatusOr<Url> url = ParseMetricsAddress(address);
  if (!url.ok()) return url.status();
  const absl::StatusOr<std::vector<wire::Address>> candidates = wire::Resolve(*url);
  if (!candidates.ok()) return candidates.status();
  Fd socket;
  int error = 0;
  for (const wire::Address& candidate : *candidates) {
    error = wire::Connect(candidate, kScrapeTimeout, socket);
    if (error == 0) break;
  }
  if (error == 0)
    error = wire::Send(socket.get(), std::as_bytes(std::span(kRequest)), kScrapeTimeout);
  std::string text;
  std::array<char, 4 * kPageSize> part;
  while (error == 0 && text.size() < kMostMetricsBytes) {
    pollfd event{socket.get(), POLLIN, 0};
    if (poll(&event, 1, kScrapeTimeout.count()) <= 0)
      return absl::UnavailableError("it does not answer");
    const ssize_t size = read(socket.get(), part.data(), part.size());
    if (size <= 0) break;
    text.append(part.data(), static_cast<size_t>(size));
  }
  if (error != 0) return absl::UnavailableError(ErrnoText(error));
  return ParseMetrics(text);
}

}  // namespace farmem
