#include "base/log.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>

#include "base/proc.h"

namespace farmem {
namespace {

std::atomic<LogLevel> threshold = LogLevel::kWarn;

enum class Route { kChecked, kUnchecked, kNone };
std::atomic<Route> programs_route = Route::kChecked;
constinit thread_local bool has_own_descriptors = false;

// Written once, before any other thread of ours exists.
struct {
  bool remembered = false;
  dev_t device = 0;
  ino_t inode = 0;
} standard_error;

bool IsStandardError(const struct stat& file) {
  return file.st_dev == standard_error.device && file.st_ino == standard_error.inode;
}

// Runtime threads have a descriptor table of their own, and keeping a copy of a pipe there would
// stop its reader from seeing the end. So each message borrows the program's descriptor.
Fd BorrowStandardError() {
  struct stat file {};
  Fd copy = BorrowProgramsDescriptor(STDERR_FILENO);
  // Container profiles often deny that, and the main thread may have ended.
  if (const Fd table = copy.valid() ? Fd() : OpenProgramsDescriptors();
      table.valid() && fstatat(table.get(), "2", &file, 0) == 0 && IsStandardError(file)) {
    copy = Fd(openat(table.get(), "2", O_WRONLY | O_APPEND | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
  }
  return fstat(copy.get(), &file) == 0 && IsStandardError(file) ? std::move(copy) : Fd();
}

[[gnu::format(printf, 2, 0)]] void Print(const char* label, const char* format, va_list arguments) {
  const int saved_errno = errno;
  std::array<char, 1024> line;
  size_t length = static_cast<size_t>(snprintf(line.data(), line.size(), "farmem: %s", label));
  length += static_cast<size_t>(
      std::max(0, vsnprintf(line.data() + length, line.size() - length, format, arguments)));
  length = std::min(length, line.size() - 1);
  line[length++] = '\n';

  const Route route = has_own_descriptors ? Route::kChecked : programs_route.load();
  // The program's table may have no room for a copy.
  struct stat file {};
  const bool direct =
      !standard_error.remembered || route == Route::kUnchecked ||
      (route == Route::kChecked && fstat(STDERR_FILENO, &file) == 0 && IsStandardError(file));
  const Fd borrowed = !direct && has_own_descriptors ? BorrowStandardError() : Fd();
  while ((direct || borrowed.valid()) &&
         write(direct ? STDERR_FILENO : borrowed.get(), line.data(), length) < 0 &&
         errno == EINTR) {
  }
  errno = saved_errno;
}

[[gnu::format(printf, 1, 2)]] void PrintAlways(const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  Print("", format, arguments);
  va_end(arguments);
}

}  // namespace

void SetLogLevel(LogLevel level) { threshold = level; }

void RememberStandardError() {
  struct stat file {};
  fstat(STDERR_FILENO, &file);  // If it is closed, zeros match no file.
  standard_error = {true, file.st_dev, file.st_ino};
}

void LogThroughProgramsDescriptors() { has_own_descriptors = true; }

void LimitLogCalls(bool may_write) {
  programs_route = may_write ? Route::kUnchecked : Route::kNone;
}

void Log(LogLevel level, const char* format, ...) {
  if (level < threshold.load(std::memory_order_relaxed)) return;
  va_list arguments;
  va_start(arguments, format);
  Print(level == LogLevel::kWarn ? "warning: " : "", format, arguments);
  va_end(arguments);
}

void Die(const absl::Status& status) {
  DieWith({status.message().data(), status.message().size()});
}

void DieWith(std::string_view message) {
  PrintAlways("%.*s", static_cast<int>(message.size()), message.data());
  _exit(kExitFailure);
}

void CheckFailed(const char* condition, const char* file, int line) {
  PrintAlways("internal error, please report it: %s is false at %s:%d", condition, file, line);
  abort();
}

}  // namespace farmem
