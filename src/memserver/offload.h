#pragma once

#include <memory>
#include <span>
#include <vector>

#include "memserver/clients.h"
#include "memserver/plugins.h"
#include "memserver/worker.h"
#include "transport/wire/protocol.h"

namespace farmem::memserver {

// Runs the gathers and folds of one connection, on its thread.
class Offload {
 public:
  Offload(const Plugins& plugins, FairLimit& workers, const Client& client)
      : plugins_(plugins), workers_(workers), client_(client) {}

  // `bytes` holds the state, and gets the output appended.
  wire::Verdict Run(wire::Op op, const wire::Task& task, std::span<const Stripe> stripes,
                    std::vector<std::byte>& bytes);

 private:
  wire::Verdict Fold(const wire::Task& task, std::span<const Fields> runs,
                     std::vector<std::byte>& bytes);

  const Plugins& plugins_;
  FairLimit& workers_;
  const Client& client_;
  FairLimit::Permit permit_;  // For the worker.
  std::unique_ptr<Worker> worker_;
};

}  // namespace farmem::memserver
