// 3PO's prefetcher, as a policy.
//
// Each thread follows a track of the tape, which it claims by making the same accesses. Key pages
// are fetched but left unmapped, and each hit on one tells where the thread is and asks for the
// next batch. 3PO filters a trace beforehand, by simulating one budget. This asks what is really
// local instead, so one tape serves every budget, and copes with pages that another thread fetched.
#pragma once

#include "prefetch/per_thread.h"
#include "prefetch/policy.h"
#include "prefetch/tape/playback/backoff.h"
#include "prefetch/tape/playback/locator.h"
#include "prefetch/tape/playback/look_ahead.h"
#include "prefetch/tape/playback/ranker.h"

namespace farmem {

// Passes each event to the parts in playback/, which only read one another's state, except that
// the look-ahead adds to the cursor that it is given. Only the constructor allocates. The caller
// makes one call at a time, and keeps the allocations and the residency still during it.
class TapePlayer final : public PrefetchPolicy, public Forecast {
 public:
  // `fallback` gets the accesses that the tape does not explain. The references outlive the player.
  TapePlayer(Tape tape, const Allocations& allocations, const Residency& residency,
             size_t local_pages, std::unique_ptr<PrefetchPolicy> fallback);
  // The parts refer to one another.
  TapePlayer(const TapePlayer&) = delete;
  TapePlayer& operator=(const TapePlayer&) = delete;

  void OnAccess(const Access& access, PrefetchList& out) override;
  void OnFirstTouch(const Access& access, size_t pages, PrefetchList& out) override;
  // The tape keeps the gaps that were cut for the first budget.
  void Resize(size_t local_pages) override;
  Forecast* forecast() override { return this; }

  bool RanksVictims() const override { return ranker_.applies(); }
  uint64_t Rank(PageNo chunk) const override { return ranker_.Rank(chunk); }
  PageSet Needed(PageNo chunk) const override { return working_set_.Needed(chunk); }
  bool NeedsPartOf(PageNo chunk) const { return working_set_.NeedsPartOf(chunk); }
  void OnVictim(PageNo chunk, uint64_t rank) override;

  const std::string& program() const { return resolver_.tape().program; }
  // The misses and hits that the tape did and did not explain.
  uint64_t explained() const { return explained_; }
  uint64_t unexplained() const { return unexplained_; }

 private:
  struct Thread {
    playback::Backoff backoff;
    uint32_t strided_for = 0;  // The accesses for which it still counts as taking wide strides.
  };

  // Returns whether the tape explains the access.
  bool Follow(const Access& access, Thread& thread, PrefetchList& out);
  void OnEntry(playback::Cursor& cursor, uint32_t entry, const Access& access, PrefetchList& out);
  void Suspend(const Access& access, Thread& thread);

  playback::Resolver resolver_;
  playback::CursorTable cursors_;
  playback::LookAhead look_ahead_;
  playback::WorkingSet working_set_;
  playback::Locator locator_;
  playback::Ranker ranker_;
  PerThread<Thread> threads_;
  std::unique_ptr<PrefetchPolicy> fallback_;
  uint64_t explained_ = 0;
  uint64_t unexplained_ = 0;
};

}  // namespace farmem
