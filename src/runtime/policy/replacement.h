// Decides what to evict from one section. It is pure: `farmem simulate` runs it too.
//
// Chunks leave in the order in which they came. Hits on resident pages are invisible, so a page
// shows that it is hot by coming back soon after it was evicted. One that has done so twice is kept
// for two budgets' worth of time, and for twice as long each further time. That stay is measured by
// a clock that only such returns advance, so a stream cannot flush the hot pages.
#pragma once

#include <absl/functional/function_ref.h>

#include "prefetch/policy.h"
#include "runtime/pages/chunk_list.h"

namespace farmem {

class ReplacementPolicy {
 public:
  // The pages as the policy sees them.
  class Cache {
   public:
    virtual ~Cache() = default;
    // Runs `step` while no page changes its state. The other two are called only then.
    virtual void Freeze(absl::FunctionRef<void()> step) = 0;
    virtual Chunk* Find(PageNo chunk) = 0;
    virtual PageSet Evictable(const Chunk& chunk) = 0;
  };
  struct Victims {
    PageNo chunk;
    PageSet pages;
  };

  void SetEviction(Eviction eviction) { eviction_ = eviction; }

  // Each comes after the change. `capacity` is the section's share of the budget at that time.
  void OnArrival(Chunk& chunk, const PageSet& pages, size_t capacity);
  void OnDeparture(Chunk& chunk, const PageSet& pages);
  // For pages that are discarded, or that the program says it is done with.
  void OnDiscard(Chunk& chunk, const PageSet& pages);
  // For prefetched pages that have been used. Unless they have come back before, they leave next.
  void OnUsedOnce(Chunk& chunk, const PageSet& pages);
  // For a chunk that goes to another section.
  void Remove(Chunk& chunk);

  // For a frozen cache. Looks at a few chunks, so no pages mean that it should be asked again.
  // Nothing means that no chunk has a page to give.
  std::optional<Victims> Choose(Cache& cache);
  // Belady's rule. The forecast is slow, so it is asked while the cache is not frozen, and the
  // caller must check that the victims may still leave.
  std::optional<Victims> ChooseByRank(Cache& cache, Forecast& forecast);
  // Some of the last victims could be taken.
  void OnProgress() { fruitless_ = 0; }

  // The chunks with resident pages.
  const ChunkList& order() const { return order_; }
  static const PageSet& HotPages(const Chunk& chunk) { return chunk.history().hot; }
  // Those of the resident `pages` that are hot, or so new that they may not have been used yet.
  PageSet Spared(const Chunk& chunk, const PageSet& pages) const;
  // Pages that came back within one budget's worth of arrivals, and within four but not one.
  uint64_t returns() const { return returns_; }
  uint64_t late_returns() const { return late_returns_; }

 private:
  // Counts shares of the capacity as they pass, so a new capacity changes only its pace.
  class AgeClock {
   public:
    uint16_t now() const { return static_cast<uint16_t>(time_ >> kFractionBits); }
    void Advance(size_t pages, uint64_t pace) { time_ += pages * pace; }
    static uint64_t PaceFor(size_t capacity);

   private:
    static constexpr int kFractionBits = 40;
    uint64_t time_ = 0;
  };

  void Stamp(Chunk& chunk, const PageSet& pages, bool evicted);
  bool ShouldKeep(const PageAge& age, size_t capacity) const;
  std::optional<Victims> ChooseUnneeded(Cache& cache, const Forecast& forecast, size_t turns);
  PageNo NextInTurn(Cache& cache);
  PageSet RankedVictims(Cache& cache, PageNo first, bool (*takes_all)(const Chunk&)) const;

  Eviction eviction_ = Eviction::kHot;
  ChunkList order_{ChunkList::kEvictionOrder};
  size_t fruitless_ = 0;  // Chunks passed since a page last left.
  size_t hot_pages_ = 0;
  AgeClock arrivals_clock_;
  AgeClock scatter_clock_;
  AgeClock returns_clock_;
  uint64_t returns_ = 0;
  uint64_t late_returns_ = 0;
};

}  // namespace farmem
