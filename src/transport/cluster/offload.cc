#include "transport/cluster/offload.h"

#include <cstring>
#include <map>

namespace farmem::cluster {
namespace {

// Chooses a copy for each stripe, and keeps it from being dropped. It is made and destroyed under
// the state's lock.
class Routes {
 public:
  Routes(State& state, bool Member::*unable) : state_(state), unable_(unable) {}
  Routes(const Routes&) = delete;
  Routes& operator=(const Routes&) = delete;
  ~Routes() {
    for (Copy* const copy : copies_) --copy->users;
  }

  absl::Status Find(std::span<const Stripe> stripes, size_t field_bytes) {
    if (stripes.size() > kMaxStripes) return Invalid();
    for (const Stripe& stripe : stripes) {
      Slab* const slab = state_.slabs.Find(stripe.slab);
      const size_t last = stripe.offset + size_t{stripe.stride} * (std::max(stripe.count, 1U) - 1);
      if (slab == nullptr || last + field_bytes > kSlabSize) return Invalid();
      const PageRun run = {stripe.offset / kPageSize,
                           RoundUp(last + field_bytes, kPageSize) / kPageSize};
      Copy* best = nullptr;
      for (Copy& copy : slab->copies) {
        if (!copy.up() || copy.session->member->*unable_ || copy.missing.Overlaps(run)) continue;
        // Staying with a member saves a call.
        if (best == nullptr || (!copies_.empty() && copy.session == copies_.back()->session)) {
          best = &copy;
        }
      }
      if (best == nullptr) return Unable();
      ++best->users;
      copies_.push_back(best);
    }
    return absl::OkStatus();
  }

  Session* session(size_t index) const { return copies_[index]->session; }
  Stripe Translate(size_t index, Stripe stripe) const {
    stripe.slab = copies_[index]->id;
    return stripe;
  }

  absl::Status Await(Lock& lock, Call& call) {
    Member& member = *call.session->member;
    absl::Status status = state_.Await(lock, call, state_.timeout);
    if (!absl::IsUnimplemented(status)) return status;
    member.*unable_ = true;
    return Unable();
  }

 private:
  static absl::Status Invalid() {
    return absl::InvalidArgumentError("too many stripes, or one that is not within a held slab");
  }

  // The caller stops asking after kUnimplemented, so that is said only if it is true of all.
  absl::Status Unable() const {
    const bool all = std::ranges::all_of(state_.members, unable_);
    return {all ? absl::StatusCode::kUnimplemented : absl::StatusCode::kUnavailable,
            "no store that has these pages can work on them"};
  }

  State& state_;
  bool Member::*const unable_;
  std::vector<Copy*> copies_;
};

// A member may go on with a call that was given up, so it gets none of the caller's memory.
struct Job {
  std::vector<Stripe> stripes;
  std::vector<std::byte> output;
  size_t fields = 0;
  size_t bytes = 0;
  std::string name;
  std::vector<std::byte> state;

  void Add(const Stripe& stripe) {
    stripes.push_back(stripe);
    fields += stripe.count;
  }
};

absl::Status CheckOutputFits(std::span<const Stripe> stripes, size_t bytes_each) {
  size_t bytes = 0;
  for (const Stripe& stripe : stripes) bytes += stripe.count * bytes_each;
  if (bytes <= kMaxOutputBytes) return absl::OkStatus();
  return absl::InvalidArgumentError("the output would exceed 1 MiB; ask for less at a time");
}

}  // namespace

absl::Status GatherFromMembers(State& state, std::span<const Stripe> stripes, size_t field_bytes,
                               std::byte* output) {
  FARMEM_RETURN_IF_ERROR(CheckOutputFits(stripes, field_bytes));
  Lock lock(state.mutex);
  Routes routes(state, &Member::cannot_gather);
  FARMEM_RETURN_IF_ERROR(routes.Find(stripes, field_bytes));
  std::map<Session*, std::shared_ptr<Job>> jobs;
  for (size_t i = 0; i < stripes.size(); ++i) {
    std::shared_ptr<Job>& job = jobs[routes.session(i)];
    if (job == nullptr) job = std::make_shared<Job>();
    job->Add(routes.Translate(i, stripes[i]));
  }
  std::vector<std::shared_ptr<Call>> calls;
  for (const auto& entry : jobs) {
    const auto work = [job = entry.second, field_bytes](Session& it) {
      job->output.resize(job->fields * field_bytes);
      return it.store->Gather(job->stripes, field_bytes, job->output.data());
    };
    calls.push_back(state.Submit({.session = entry.first, .work = work}));
  }
  absl::Status status;
  for (const std::shared_ptr<Call>& call : calls) status.Update(routes.Await(lock, *call));
  FARMEM_RETURN_IF_ERROR(status);

  const Unlocked unlocked(lock);
  for (size_t i = 0; i < stripes.size(); ++i) {
    Job& job = *jobs[routes.session(i)];
    const size_t bytes = stripes[i].count * field_bytes;
    output = std::copy_n(job.output.data() + job.bytes, bytes, output);
    job.bytes += bytes;
  }
  return absl::OkStatus();
}

absl::StatusOr<size_t> FoldOnMembers(State& state, const farmem_function& function,
                                     std::span<const Stripe> stripes, std::byte* fold_state,
                                     std::byte* output) {
  FARMEM_RETURN_IF_ERROR(CheckOutputFits(stripes, function.output_bytes));
  const auto job = std::make_shared<Job>();
  job->name = function.name;
  job->state.assign(fold_state, fold_state + function.state_bytes);
  const auto work = [job, function](Session& it) {
    farmem_function own = function;
    own.name = job->name.c_str();
    job->output.resize(job->bytes + job->fields * own.output_bytes);
    const absl::StatusOr<size_t> bytes =
        it.store->Fold(own, job->stripes, job->state.data(), job->output.data() + job->bytes);
    job->bytes += bytes.value_or(0);
    return bytes.status();
  };
  {
    Lock lock(state.mutex);
    Routes routes(state, &Member::cannot_fold);
    FARMEM_RETURN_IF_ERROR(routes.Find(stripes, function.field_bytes));
    for (size_t i = 0; i < stripes.size(); ++i) {
      job->Add(routes.Translate(i, stripes[i]));
      if (i + 1 < stripes.size() && routes.session(i + 1) == routes.session(i)) continue;
      FARMEM_RETURN_IF_ERROR(
          routes.Await(lock, *state.Submit({.session = routes.session(i), .work = work})));
      job->stripes.clear();
      job->fields = 0;
    }
  }
  std::ranges::copy(job->state, fold_state);
  std::copy_n(job->output.data(), job->bytes, output);
  return job->bytes;
}

}  // namespace farmem::cluster
