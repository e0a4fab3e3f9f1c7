// Tells hot pages from cold ones. Guarded by the pager's lock.
//
// Hits on resident pages are invisible, so a page shows that it is hot by coming back soon after
// it was evicted. One that has done so twice is kept for two budgets' worth of time,
// and for twice as long each further time. That stay is measured by a clock that only pages
// that come back soon advance. A stream's never do, so it cannot flush the hot ones.
#pragma once

#include "prefetch/plan/section_spec.h"
#include "runtime/page_table.h"

namespace farmem {

class Aging {
 public:
  void SetBudget(size_t pages) { budget_ = pages; }
  void SetEviction(Eviction eviction) { eviction_ = eviction; }
  uint64_t arrivals() const { return arrivals_; }
  uint64_t returns() const { return returns_; }
  uint64_t late_returns() const { return late_returns_; }  // Within four budgets, and not one.

  void OnArrival(Chunk& chunk, const PageSet& pages);
  void OnDeparture(Chunk& chunk, const PageSet& pages);
  // For pages that are discarded, or that the program says it is done with.
  void Cool(Chunk& chunk, const PageSet& pages);

  // For resident pages that have been used once. Spares those that have been used again before,
  // and returns whether most have not.
  bool Expire(Chunk& chunk, const PageSet& pages) const;

  // Those of the resident `pages` that are hot, or so new that they may not have been used yet.
  PageSet Spared(const Chunk& chunk, const PageSet& pages) const;

 private:
  static constexpr uint16_t kTicksPerBudget = 64;
  static constexpr uint16_t kNewTicks = 2;
  // Pages of a scatter come one by one, and each is in use for long. Their chunk's turn says
  // nothing of their age.
  static constexpr uint16_t kScatteredTicks = 48;
  // Heat 0 means that the page has never been evicted, and 1 that it did not come back soon.
  static constexpr uint8_t kHot = 3;
  static constexpr uint8_t kHottest = 7;
  static constexpr uint16_t kLongestStay = kTicksPerBudget << (kHottest - kHot + 1);

  // The clock by which a chunk's new pages are spared, and for how long.
  struct Youth {
    uint16_t now;
    uint16_t ticks;
  };

  Youth YouthIn(const Chunk& chunk) const;
  uint16_t now() const { return static_cast<uint16_t>(arrivals_ * kTicksPerBudget / budget_); }
  // Keeps pace with `now` under uniform access, where about a quarter of all arrivals are returns.
  uint16_t hot_now() const {
    return static_cast<uint16_t>(4 * returns_ * kTicksPerBudget / budget_);
  }
  bool ShouldKeep(const PageEntry& entry) const;
  void Unkeep(Chunk& chunk, const PageSet& pages);

  size_t budget_ = 1;
  uint64_t arrivals_ = 0;
  uint64_t scattered_arrivals_ = 0;
  uint64_t returns_ = 0;
  uint64_t late_returns_ = 0;
  size_t kept_ = 0;
  Eviction eviction_ = Eviction::kHot;
};

}  // namespace farmem
