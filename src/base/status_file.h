// How `farmem top` finds what to show: a process keeps one line of text in a memory file, which its
// user can open through /proc. Nothing is left behind, and an idle process does no work for it.
#pragma once

#include <sys/mman.h>

#include <string_view>

#include "base/fd.h"

namespace farmem {

class StatusFile {
 public:
  static constexpr const char* kStats = "farmem-stats";      // The last line of stats.
  static constexpr const char* kMetrics = "farmem-metrics";  // HOST:PORT of a server's metrics.

  explicit StatusFile(const char* name) : file_(memfd_create(name, MFD_CLOEXEC)) {}

  // The line ends with a newline, after which a reader ignores what longer ones left. A failure
  // only hides the process.
  bool Show(std::string_view line) const {
    return pwrite(file_.get(), line.data(), line.size(), 0) == std::ssize(line);
  }

 private:
  Fd file_;
};

}  // namespace farmem
