// Measures what it is worth to keep a page of each class, from what became of those that left.
//
// Every eviction is a sample: the page's return shows when it would have been hit, and what that
// would have saved. A class's hit density (Beckmann et al., LHD, NSDI 2018) is the cost of its
// returns, over the RAM and time that keeping those pages would have taken. Time is counted in
// budgets' worth of arrivals, and a return counts for less the longer it took.
#pragma once

#include <array>

#include "prefetch/cost_model.h"
#include "runtime/pages/history.h"

namespace farmem {

class HitDensity {
  using Origin = PageAge::Origin;
  static constexpr size_t kAges = PageAge::kAges;
  static constexpr size_t kHeats = PageAge::kHeats / 2;
  static constexpr size_t kOrigins = 3;
  static constexpr size_t kClasses = kOrigins * kHeats * kAges;

 public:
  static constexpr uint32_t kTicksPerBudget = 512;
  // A new page is spared for long enough to be used once.
  static constexpr uint32_t kNewTicks = kTicksPerBudget / 32;

  // What has happened since the last update. It stands apart so that other threads can add to it
  // while the densities are in use.
  class Evidence {
   public:
    void OnEviction(PageAge page, size_t pages);
    void OnReturn(PageAge page, size_t pages, uint32_t ticks_away, float cost_each);

   private:
    friend class HitDensity;
    std::array<float, kClasses> away_{};
    std::array<float, kClasses> returned_{};
  };

  // A page's class is in its PageAge: how it came, how soon it has been coming back, and its age.
  static uint8_t AgeClass(uint32_t ticks);
  static uint8_t Heat(uint32_t ticks_away);

  // For resident pages that the search meets. They stand for the others until it has gone round.
  void OnSeen(PageAge page, size_t pages) {
    classes_[IndexOf(page)].seen += static_cast<float>(pages);
  }
  // `laps` is how far the search has gone round since the last time.
  void Update(const Evidence& evidence, uint32_t ticks, float laps, const CostModel& costs);

  // In misses, for each page and budget.
  float Of(PageAge page) const { return classes_[IndexOf(page)].density; }
  // The next pages to leave are worth up to this.
  float marginal() const { return marginal_; }

 private:
  struct Class {
    float away;      // Pages that have left, and have not come back.
    float exposure;  // Those, summed over time.
    float returned;  // In misses.
    float seen;
    float density;
  };

  static size_t IndexOf(PageAge page) {
    return ((static_cast<size_t>(page.origin()) - 1) * kHeats + page.heat() / 2) * kAges +
           page.age();
  }

  static Origin OriginOf(size_t index) { return Origin(index / kAges / kHeats + 1); }
  static float Guess(size_t index, const CostModel& costs);

  std::array<Class, kClasses> classes_{};
  float marginal_ = 0;
};

}  // namespace farmem
