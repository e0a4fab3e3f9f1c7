// A plug-in's functions run in a process of their own, one for each client. It is handed copies of
// the fields that its client names, so it can change no page and see no other, and its crash or
// endless loop costs only that call.
#pragma once

#include <sys/types.h>

#include <memory>
#include <span>

#include "base/fd.h"
#include "memserver/plugins.h"
#include "transport/mapping.h"
#include "transport/stripes.h"

namespace farmem::memserver {

// As the first argument, makes this program a worker. The plug-ins' paths follow.
inline constexpr std::string_view kWorkerFlag = "--as-plugin-worker";
int WorkerMain(std::span<const std::string> paths);

// The server's side, for one thread.
class Worker {
 public:
  static absl::StatusOr<std::unique_ptr<Worker>> Start(const Plugins& plugins);

  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker();

  // Like FoldFields. After a failure the worker is of no more use.
  absl::StatusOr<size_t> Fold(const farmem_function& function, std::span<const Fields> runs,
                              std::span<std::byte> state, std::span<std::byte> output);

 private:
  Worker() = default;

  pid_t pid_ = -1;
  Fd socket_;
  Mapping shared_;
};

}  // namespace farmem::memserver
