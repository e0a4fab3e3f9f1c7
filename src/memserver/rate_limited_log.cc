#include "memserver/rate_limited_log.h"

#include <spdlog/spdlog.h>

#include <mutex>

#include "base/units.h"
#include "memserver/thresholds.h"

namespace farmem::memserver {

void WarnRateLimited(const std::string& message) {
  static std::mutex mutex;
  static Clock::time_point second_ends;
  static size_t count = 0;
  const std::lock_guard lock(mutex);
  if (const Clock::time_point now = Clock::now(); now >= second_ends) {
    if (count > kWarningsPerSecond)
      spdlog::warn("left out {} warnings", count - kWarningsPerSecond);
    second_ends = now + std::chrono::seconds(1);
    count = 0;
  }
  if (++count <= kWarningsPerSecond) spdlog::warn("{}", message);
}

}  // namespace farmem::memserver
