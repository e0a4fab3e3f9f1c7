// Brings every slab back to its number of complete copies, one small step at a time. It treats lost
// copies, draining members and members that missed writes in the same way.
#include <cerrno>

#include "base/log.h"
#include "transport/cluster/cluster_queue.h"
#include "transport/cluster/thresholds.h"

namespace farmem::cluster {
namespace {

class Rebuilder {
 public:
  explicit Rebuilder(State& state) : state_(state), lock_(state.mutex) {}

  void Run() {
    for (Outcome outcome = Outcome::kComplete; !state_.stopping;) {
      const Duration wait = outcome == Outcome::kComplete ? kForever
                            : outcome == Outcome::kStuck  ? state_.idle_interval
                                                          : Duration::zero();
      if (!state_.needs_pass) state_.rebuilder_wakeup.Wait(lock_, wait);
      outcome = Pass();
      Report(outcome);
      if (outcome != Outcome::kRetryLater) CloseQueue();
      Pause(kRebuildPause + kRebuildPausePerSlab * state_.slabs.size());
    }
    CloseQueue();
  }

 private:
  enum class Outcome : uint8_t { kComplete, kStuck, kRetryLater, kProgress };
  using Copies = BoundedVector<Copy*, kMaxCopies>;

  Outcome Pass() {
    state_.needs_pass = false;
    refused_.reset();
    Outcome worst = Outcome::kComplete;
    for (size_t id = 0; id < state_.slabs.size() && !state_.stopping;) {
      UnblockWrite();
      const Outcome outcome = RebuildSlab(SlabId(id));
      if (outcome != Outcome::kComplete && !std::exchange(rebuilding_, true)) {
        LogUnlocked(LogLevel::kInfo, "rebuilding copies of pages");
      }
      if (outcome == Outcome::kProgress) continue;
      worst = std::max(worst, outcome);
      ++id;
      const Unlocked unlocked(lock_);
    }
    return worst == Outcome::kComplete && state_.needs_pass ? Outcome::kRetryLater : worst;
  }

  void Report(Outcome outcome) {
    const Clock::time_point now = Clock::now();
    if (outcome == Outcome::kComplete) {
      stuck_since_.reset();
      warned_ = false;
      if (std::exchange(rebuilding_, false))
        LogUnlocked(LogLevel::kInfo, "every page has all its copies");
    } else if (outcome == Outcome::kStuck) {
      if (!stuck_since_) stuck_since_ = now;
      if (now - *stuck_since_ < kWarnOfShortageAfter || std::exchange(warned_, true)) return;
      LogUnlocked(LogLevel::kWarn,
                  "some pages lack a copy, or cannot leave a draining store, until a "
                  "store comes back or has room: " +
                      state_.DescribeFailures());
    }
  }

  void LogUnlocked(LogLevel level, const std::string& text) {
    const Unlocked unlocked(lock_);
    Log(level, "process %d: %s", getpid(), text.c_str());
  }

  void Pause(Duration time) {
    for (const auto end = Clock::now() + time; !state_.stopping && Clock::now() < end;) {
      UnblockWrite();
      state_.rebuilder_wakeup.Wait(lock_, end - Clock::now());
    }
  }

  void UnblockWrite() {
    if (const std::optional<SlabId> id = std::exchange(state_.blocked_slab, std::nullopt))
      RebuildSlab(*id);
  }

  Outcome RebuildSlab(SlabId id) {
    while (state_.paused) state_.changed.Wait(lock_);
    Slab* const slab = state_.slabs.Find(id);
    if (slab == nullptr) return Outcome::kComplete;
    const uint64_t faults = state_.faults;
    const Clock::time_point start = Clock::now();
    state_.in_step = true;
    const Outcome outcome = Step(id, *slab);
    state_.in_step = false;
    if (state_.paused) state_.changed.Notify();
    // While the program is faulting, it has the stores to itself at least half of the time.
    if (state_.faults != faults) {
      const Clock::time_point end = Clock::now() + std::min(Clock::now() - start, kRebuildPause);
      while (!state_.blocked_slab && Clock::now() < end)
        state_.rebuilder_wakeup.Wait(lock_, end - Clock::now());
    }
    return outcome;
  }

  Outcome Step(SlabId id, Slab& slab) {
    Copies good;  // Up and staying, on different members.
    MemberSet taken;
    bool has_source = false;
    bool is_unsettled = false;
    for (Copy& copy : slab.copies) {
      if (copy.session == nullptr) continue;
      has_source |= copy.up();
      const size_t member = copy.session->member->index;
      if (copy.leaving() || taken[member]) continue;
      if (copy.up()) good.Push(&copy);
      const bool may_return = !copy.up() && Clock::now() - copy.session->changed_at < kReplaceAfter;
      taken[member] = copy.up() || may_return;
      is_unsettled |= may_return;
    }

    const bool is_short = taken.count() < state_.replicas;
    // A copy that can be neither filled nor written to would only take room.
    if (is_short && (has_source || !slab.writing.empty() || slab.written.empty()) &&
        state_.AddCopies(lock_, slab, state_.replicas - taken.count(), taken, refused_) > 0) {
      return Outcome::kProgress;
    }
    // AddCopies may have released the lock, so the copies are checked again.
    if (!std::ranges::all_of(good, [](Copy* it) { return it->up() && !it->leaving(); })) {
      return Outcome::kRetryLater;
    }

    bool is_complete = good.size() == state_.replicas;
    for (Copy& copy : slab.copies) {
      if (copy.session == nullptr || !IsSurplus(slab, copy, good, is_short)) continue;
      if (copy.users == 0) {
        state_.DropCopy(copy);
        return Outcome::kProgress;
      }
      is_unsettled = true;
    }
    for (Copy* const copy : good) {
      if (copy->missing.empty()) continue;
      const SlabPageSet wanted = copy->missing - slab.writing;
      if (wanted.empty()) continue;
      if (const std::optional<bool> filled = Fill(id, slab, *copy, wanted)) {
        return *filled ? Outcome::kProgress : Outcome::kRetryLater;
      }
      is_complete = false;
    }
    is_complete &= good.size() + slab.unused_slots() == kMaxCopies;
    if (is_complete) return Outcome::kComplete;
    // A write in flight can keep a copy from being dropped.
    const bool may_settle = is_unsettled || (!is_short && !slab.writing.empty());
    return may_settle ? Outcome::kRetryLater : Outcome::kStuck;
  }

  bool IsSurplus(const Slab& slab, const Copy& copy, const Copies& good, bool is_short) {
    const Session& session = *copy.session;
    if (session.lost) return true;
    const auto others = good.size() - static_cast<size_t>(std::ranges::count(good, &copy));
    // If there is no room for a replacement, the copy is still dropped when its server is draining,
    // or when dropping it makes that room.
    const Session* const successor = state_.Accepting(*session.member);
    const bool must_go =
        is_short && copy.leaving() &&
        (session.draining || slab.unused_slots() == 0 || (successor != nullptr && successor->full));
    const size_t needed = must_go ? 1 : state_.replicas;
    if (others < needed) return false;
    const auto covers = [&](const Copy* it) {
      return it != &copy && (it->missing - copy.missing).empty();
    };
    return static_cast<size_t>(std::ranges::count_if(good, covers)) >= needed;
  }

  // Copies one run of the wanted pages, and returns whether that worked. Nothing if no copy has
  // any.
  std::optional<bool> Fill(SlabId id, Slab& slab, Copy& target, const SlabPageSet& wanted) {
    // Copying a copy that is leaving keeps the others independent, should one have a flipped bit.
    for (const bool leaving : {true, false}) {
      for (const Copy& source : slab.copies) {
        if (!source.up() || source.leaving() != leaving) continue;
        const SlabPageSet pages = wanted - source.missing;
        const size_t first = pages.Next(0);
        if (first == kSlabPages) continue;
        const PageRun piece = {first, std::min(first + kRebuildStepPages, kSlabPages)};
        slab.copying = {first, pages.FirstNotIn(piece)};
        const int error =
            CopyPages(id, slab.copying, static_cast<size_t>(&source - slab.copies.data()),
                      static_cast<size_t>(&target - slab.copies.data()));
        if (error == 0) target.missing.RemoveRun(slab.copying);
        if (error == ENOSPC) {
          target.read_only = true;
          refused_.set(target.session->member->index);
        }
        slab.copying = {};
        return error == 0;
      }
    }
    return std::nullopt;
  }

  int CopyPages(SlabId id, PageRun run, size_t source, size_t target) {
    const Unlocked unlocked(lock_);
    if (buffer_ == nullptr) buffer_ = MapAligned(kRebuildStepPages * kPageSize);
    if (buffer_ == nullptr) return ENOMEM;
    if (queue_ == nullptr) queue_ = std::make_unique<ClusterQueue>(state_, Lane::kWriteBack);
    const auto move = [&](Direction direction, size_t copy) {
      queue_->PushTo({direction, id, static_cast<uint32_t>(run.first),
                      static_cast<uint32_t>(run.pages()), buffer_.get(), 0},
                     copy);
      Completion completion{};
      while (queue_->Reap({&completion, 1}) == 0) queue_->Wait({}, kForever);
      return completion.error;
    };
    const int error = move(Direction::kRead, source);
    return error != 0 ? error : move(Direction::kWrite, target);
  }

  void CloseQueue() {
    const Unlocked unlocked(lock_);
    queue_.reset();
    buffer_.reset();
  }

  State& state_;
  Lock lock_;
  Mapping buffer_;
  std::unique_ptr<ClusterQueue> queue_;
  MemberSet refused_;  // In this pass.
  bool rebuilding_ = false;
  bool warned_ = false;
  std::optional<Clock::time_point> stuck_since_;
};

}  // namespace

void RunRebuilder(State& state) { Rebuilder(state).Run(); }

}  // namespace farmem::cluster
