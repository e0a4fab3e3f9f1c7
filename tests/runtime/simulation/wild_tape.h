#pragma once

#include "chance.h"
#include "prefetch/policy.h"

namespace farmem::simulation {

// Uses every power that a tape has, at random. A tape may be wrong about anything, and must cost
// only time.
class WildTape final : public PrefetchPolicy, public Forecast {
 public:
  WildTape(Chance& chance, std::unique_ptr<PrefetchPolicy> fallback)
      : chance_(chance), fallback_(std::move(fallback)) {}

  void OnAccess(const Access& access, PrefetchList& out) override {
    fallback_->OnAccess(access, out);
    OnFirstTouch(access, 1, out);
  }

  void OnFirstTouch(const Access& access, size_t, PrefetchList& out) override {
    if (chance_.OneIn(500)) ranks_ = !ranks_;
    if (!chance_.OneIn(8)) return;
    Prefetch pages{access.page + (static_cast<int64_t>(chance_.Below(2048)) - 1024),
                   chance_.Among({1, 1, -1, 7, -10}), chance_.Among({1U, 5U, 40U}), std::nullopt,
                   true};
    if (chance_.OneIn(8)) pages = {pages.first.chunk_start(), 1, kChunkPages, std::nullopt, true};
    if (chance_.OneIn(3)) pages.marker = pages.first;
    out.Add(pages);
  }

  Forecast* forecast() override { return this; }
  void OnVictim(PageNo, uint64_t) override {}
  bool RanksVictims() const override { return ranks_; }
  uint64_t Rank(PageNo) const override { return chance_.Next(); }
  PageSet Needed(PageNo) const override {
    if (!ranks_ || chance_.OneIn(4)) return {};
    if (chance_.OneIn(4)) return PageSet::All();
    const size_t first = chance_.Below(kChunkPages);
    return PageSet::Of({first, first + 1 + chance_.Below(kChunkPages - first)});
  }

 private:
  Chance& chance_;
  std::unique_ptr<PrefetchPolicy> fallback_;
  bool ranks_ = true;
};

}  // namespace farmem::simulation
