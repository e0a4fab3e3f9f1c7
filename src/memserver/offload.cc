#include "memserver/offload.h"

#include <unordered_map>

#include "base/parse.h"
#include "memserver/rate_limited_log.h"
#include "transport/functions.h"

namespace farmem::memserver {

using wire::Verdict;

Verdict Offload::Run(wire::Op op, const wire::Task& task, std::span<const Stripe> stripes,
                     std::vector<std::byte>& bytes) {
  const bool is_gather = op == wire::Op::kGather;
  const absl::StatusOr<size_t> most =
      CheckStripes(stripes, task.field_bytes, is_gather ? task.field_bytes : task.output_bytes);
  if (!most.ok()) return Verdict::kMalformed;

  std::unordered_map<SlabId, std::shared_ptr<Slab>> in_use;
  const auto find = [&](SlabId id) -> const std::byte* {
    std::shared_ptr<Slab>& slab = in_use[id];
    if (slab == nullptr) slab = client_.holder->Find(id);
    return slab == nullptr ? nullptr : slab->View();
  };
  std::vector<Fields> runs;
  if (!Locate(stripes, find, runs)) return Verdict::kNotHeld;

  bytes.reserve(sizeof(wire::Header) + task.state_bytes + *most);  // The caller adds the header.
  bytes.resize(task.state_bytes + *most);
  if (!is_gather) return Fold(task, runs, bytes);
  GatherFields(runs, task.field_bytes, bytes.data() + task.state_bytes);
  return Verdict::kOk;
}

Verdict Offload::Fold(const wire::Task& task, std::span<const Fields> runs,
                      std::vector<std::byte>& bytes) {
  const farmem_function* const shipped = FindShippedFunction(task.name.data());
  const farmem_function* const function = shipped ? shipped : plugins_.Find(task.name.data());
  if (function == nullptr ||
      !HaveSameShape(*function, {0, nullptr, task.field_bytes, task.state_bytes, task.output_bytes,
                                 nullptr})) {
    return Verdict::kNoFunction;
  }
  const auto state = std::span(bytes).first(task.state_bytes);
  const auto output = std::span(bytes).subspan(task.state_bytes);
  if (shipped != nullptr) {
    bytes.resize(state.size() + FoldFields(*shipped, runs, state.data(), output.data()));
    return Verdict::kOk;
  }

  if (permit_ == nullptr) permit_ = workers_.Take(client_.tenant);
  if (permit_ == nullptr) return Verdict::kBusy;
  if (worker_ == nullptr) {
    absl::StatusOr<std::unique_ptr<Worker>> worker = Worker::Start(plugins_);
    if (!worker.ok()) {
      WarnRateLimited(std::string(worker.status().message()));
      return Verdict::kFunctionFailed;
    }
    worker_ = *std::move(worker);
  }
  const absl::StatusOr<size_t> written = worker_->Fold(*function, runs, state, output);
  if (!written.ok()) {
    WarnRateLimited("the function " + Quote(function->name) + " failed for " + client_.name + ": " +
                    std::string(written.status().message()));
    worker_.reset();
    return Verdict::kFunctionFailed;
  }
  bytes.resize(state.size() + *written);
  return Verdict::kOk;
}

}  // namespace farmem::memserver
