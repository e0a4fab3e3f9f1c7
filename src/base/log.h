// Messages of code that runs inside other people's processes. Nothing here allocates or takes a
// lock, so any thread may log at any time.
#pragma once

#include <absl/status/status.h>

#include <string_view>

namespace farmem {

enum class LogLevel { kDebug, kInfo, kWarn, kError, kOff };

// The exit status of farmem's own failures.
inline constexpr int kExitFailure = 125;

void SetLogLevel(LogLevel level);

// Notes which file standard error is now. From then on a message is written only while the
// program's descriptor 2 is still that file, so it never lands in a file opened later.
void RememberStandardError();

// For a thread that has a descriptor table of its own.
void LogThroughProgramsDescriptors();

// For a process under a seccomp filter. Its other threads now make no call but `write`, or none.
void LimitLogCalls(bool may_write);

// Writes "farmem: MESSAGE" as one line, cut at 1 KiB.
[[gnu::format(printf, 2, 3)]] void Log(LogLevel level, const char* format, ...);

// Prints the message at any log level and ends the process with kExitFailure.
[[noreturn]] void Die(const absl::Status& status);
[[noreturn]] void DieWith(std::string_view message);

[[noreturn]] void CheckFailed(const char* condition, const char* file, int line);

}  // namespace farmem

// Crashes with a message if an invariant is broken. Always on.
#define FARMEM_CHECK(condition)                      \
  (__builtin_expect(static_cast<bool>(condition), 1) \
       ? void()                                      \
       : ::farmem::CheckFailed(#condition, __FILE__, __LINE__))
