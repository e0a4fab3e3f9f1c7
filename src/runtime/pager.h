// What the program's threads and the three workers share, under one lock.
//
// A worker claims pages under the lock, does the slow part without it, and settles under it again.
// Whoever holds the lock touches no far memory, not even its own stack.
#pragma once

#include "base/futex.h"
#include "base/generation.h"
#include "prefetch/policy.h"
#include "runtime/doorbell.h"
#include "runtime/hint_ring.h"
#include "runtime/shelf.h"
#include "runtime/waits.h"

namespace farmem {

struct Counters : Traffic {
  uint64_t pages_written = 0;
  uint64_t huge_pages_moved = 0;
  uint64_t bytes_gathered = 0;  // From gathers, lines and functions in the store.
  // Markers are the only prefetched pages whose use can be seen.
  uint64_t markers_fetched = 0;
  uint64_t markers_in_time = 0;
  uint64_t markers_late = 0;
};

// Work for the prefetch thread.
struct Request {
  Prefetch pages;
  bool protect = false;                     // Install small pages write-protected.
  bool hinted = false;                      // The program itself has asked.
  SectionId section = SectionId::kDefault;  // Unless hinted, it is only for this section's pages.
};

// A score that says whether a guess has been paying off.
template <int kLimit>
class Credit {
 public:
  bool good() const { return score_ > 0; }
  void Add(int amount) { score_ = std::clamp(score_ + amount, -kLimit, kLimit); }

 private:
  int score_ = kLimit / 2;
};

enum class Role : uint8_t { kFaultThread, kPrefetcher, kReclaimer, kProgram };

class Pager {
 public:
  // Bells ring after the lock is released, so that no one wakes only to wait for it.
  class Lock {
   public:
    explicit Lock(Pager& pager) : pager_(pager) { pager.mutex_.lock(); }
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;
    ~Lock();

   private:
    KeptAcrossFork kept_;  // The ledger outlives a fork, and grows only under the lock.
    Pager& pager_;
  };

  explicit Pager(Ledger& its_ledger) : ledger(its_ledger) {}

  // Once, before any worker runs. The budget includes the workers' buffers.
  void Equip(const Mover& mover, size_t local_pages);

  Doorbell& bell(Role role) { return bells_[static_cast<size_t>(role)]; }

  // For any thread, once equipped. Returns false if too many are waiting.
  bool Post(const Hint& hint) {
    if (!hints_->Push(hint)) return false;
    bell(Role::kPrefetcher).Ring();
    return true;
  }
  size_t local_pages() const { return local_pages_.load(std::memory_order_relaxed); }
  // For the prefetch thread.
  std::optional<Hint> NextHint() { return hints_->Pop(); }

  // These take the lock. Opening fails, and changes nothing, if `room` bytes cannot hold it and the
  // open ones.
  absl::StatusOr<SectionId> OpenSection(const SectionSpec& spec, size_t room);
  void CloseSection(SectionId id);

  // Everything below needs the lock.

  void SetLocalPages(size_t local_pages);
  // Gives the default section what the others and the line cache leave.
  void Rebalance();
  PrefetchPolicy& PolicyOf(SectionId id) {
    return id == SectionId::kDefault ? *policy : *section_policies_[static_cast<size_t>(id)];
  }

  // A section that has just been opened or closed may wait for another to shrink.
  bool HasRoomFor(const Section& section, size_t pages) const {
    return section.budget.HasRoomFor(pages) && HasRoomInAll(pages);
  }
  bool HasRoomInAll(size_t pages) const;
  bool NeedsEviction() const;

  void Count(const Chunk& chunk, uint64_t Traffic::*counter, uint64_t amount) {
    counters.*counter += amount;
    ledger.Count(chunk, counter, amount);
  }

  void Wake(Role role) { to_wake_ |= Bit(role); }
  // Asks to be woken by the next NoteProgress.
  void WaitForProgress(Role role) { waiting_ |= Bit(role); }
  // Pages have stopped being busy, or a fence has been lifted.
  void NoteProgress() { to_wake_ |= std::exchange(waiting_, 0); }

  // Claims pages to bring in, and lets the reclaimer know.
  void Claim(Chunk& chunk, const PageSet& pages);
  // Puts the chunk first in line for eviction, if it has pages that the program is done with.
  void HeedHints(Chunk& chunk);
  // Dropped if the queue is full.
  void Ask(const Request& request);
  const Request* RequestFor(PageNo page) const;

  // The program may pin or lend any page, with no call that we can see.
  void NoteAsynchronousIo() { lends_pages = hides_pins = true; }

  // No worker starts on a fenced chunk: the program is changing its mappings, or has changed
  // them and the ledger does not know yet.
  bool IsFenced(PageNo page) const;
  bool HasSpareFrames() const {
    return frames.filled_pages() > 0 && !HasRoomInAll(frames.filled_pages());
  }

  // For the decisions that wait, so that a simulation can repeat them.
  using Now = Clock::time_point (*)();
  static inline constinit Now now = [] { return Clock::now(); };

  Ledger& ledger;
  FramePool frames;
  Shelf shelf{ledger, frames};
  BoundedVector<Request, 2 * PrefetchList::kCapacity> requests;
  PrefetchPolicy* policy = nullptr;
  BoundedVector<PageRange, 2> fences;
  uint64_t fences_lifted = 0;
  Events* events = nullptr;  // Only while paging. It needs no lock.
  // Busy pages that could not be fetched. The prefetch thread poisons them.
  BoundedVector<PageNo, 1024> to_poison;
  BoundedVector<uint32_t, 96> runtime_threads;
  Counters counters;
  Waits waits;
  Credit<16> dense_first_touch;
  Credit<256> stays_clean;  // Whether write-protected pages are seldom written.

  // The quickest that a page has lately gone to the store, as part of a large write.
  Duration page_time = kForever;
  // Following pointers is worth its cost while this is positive. For any thread.
  std::atomic<int> follow_credit = 0;
  // The page that a compiled loop is waiting for out of turn. It would mislead the policy.
  std::atomic<PageNo> awaited;

  // For any thread.
  static inline constinit std::atomic<bool> has_lost_pages = false;

  bool can_move = false;
  // Faults are served, above the budget if need be, but nothing leaves and nothing is prefetched.
  bool forking = false;
  // The program lends pages to the kernel, so a frame must never be used for other pages.
  bool lends_pages = false;
  // The program may have pinned pages that only a move would notice.
  bool hides_pins = false;
  // That is only because the program's descriptors cannot be seen.
  bool blind_to_rings = false;
  // A recording's window may yet grow, so thrashing says nothing of a chunk.
  bool keeps_chunks_whole = false;
  // The reclaimer is to be woken by the next claim, to write stats.
  bool report_activity = false;

 private:
  static constexpr unsigned Bit(Role role) { return 1U << static_cast<unsigned>(role); }

  std::atomic<size_t> local_pages_ = 0;
  std::unique_ptr<HintRing> hints_;
  std::array<std::unique_ptr<PrefetchPolicy>, kMostSections + 1> section_policies_;
  Mutex mutex_;
  std::array<Doorbell, 4> bells_;
  unsigned to_wake_ = 0;
  unsigned waiting_ = 0;
};

}  // namespace farmem
