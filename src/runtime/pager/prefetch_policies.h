#pragma once

#include <memory>

#include "base/futex.h"
#include "prefetch/policy.h"
#include "prefetch/tape/allocations.h"
#include "runtime/pages/lock.h"
#include "runtime/pages/usage.h"

namespace farmem {

// Each section's prefetch policy, and the default one's forecast. A tape or a plug-in may be slow,
// so they have a lock of their own, which is taken before the pager's. Without a tape, only the
// fault thread takes it more than once in a while.
class PrefetchPolicies final : public Forecast {
 public:
  // Returns the one that it replaces.
  std::unique_ptr<PrefetchPolicy> Set(SectionId id,
                                      std::unique_ptr<PrefetchPolicy> policy) FARMEM_UNLOCKED {
    const MutexLock lock(mutex_);
    if (id == SectionId::kDefault) forecast_ = policy == nullptr ? nullptr : policy->forecast();
    return std::exchange(policies_[id], std::move(policy));
  }

  // `zeros` is how many pages a first touch has filled, or 0 for any other access.
  void Report(SectionId id, const Access& access, size_t zeros, size_t local_pages,
              PrefetchList& out) FARMEM_UNLOCKED {
    const MutexLock lock(mutex_);
    PrefetchPolicy* const policy = policies_[id].get();
    if (policy == nullptr) return;
    if (id == SectionId::kDefault && std::exchange(last_size_, local_pages) != local_pages)
      policy->Resize(local_pages);
    zeros > 0 ? policy->OnFirstTouch(access, zeros, out) : policy->OnAccess(access, out);
  }

  bool has_forecast() const { return forecast_ != nullptr; }
  bool RanksVictims() const override FARMEM_UNLOCKED { return Ask(&Forecast::RanksVictims); }
  uint64_t Rank(PageNo chunk) const override FARMEM_UNLOCKED { return Ask(&Forecast::Rank, chunk); }
  PageSet Needed(PageNo chunk) const override FARMEM_UNLOCKED {
    return Ask(&Forecast::Needed, chunk);
  }
  void OnVictim(PageNo chunk, uint64_t rank) override FARMEM_UNLOCKED {
    Ask(&Forecast::OnVictim, chunk, rank);
  }

  // The names that a tape has for pages are kept from the first call on, which the gate guards.
  // Only the policies may read them.
  const Allocations& NameAllocations() { return names_ ? *names_ : names_.emplace(); }
  void NoteAllocation(PageNo first, size_t bytes) FARMEM_UNLOCKED {
    if (!names_) return;
    const MutexLock lock(mutex_);
    names_->Add(first, bytes);
  }
  // For whoever reads a policy through a pointer of its own.
  Mutex& mutex() FARMEM_UNLOCKED { return mutex_; }

 private:
  template <typename Method, typename... Arguments>
  std::invoke_result_t<Method, Forecast&, Arguments...> Ask(Method method,
                                                            Arguments... arguments) const {
    using Result = std::invoke_result_t<Method, Forecast&, Arguments...>;
    if (!has_forecast()) return Result();
    const MutexLock lock(mutex_);
    return has_forecast() ? (forecast_.load()->*method)(arguments...) : Result();
  }

  mutable Mutex mutex_;
  PerSection<std::unique_ptr<PrefetchPolicy>> policies_ ABSL_GUARDED_BY(mutex_);
  size_t last_size_ ABSL_GUARDED_BY(mutex_) = 0;
  std::atomic<Forecast*> forecast_ = nullptr;
  std::optional<Allocations> names_;
};

}  // namespace farmem
