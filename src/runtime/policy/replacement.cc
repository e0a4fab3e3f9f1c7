#include "runtime/policy/replacement.h"

#include "runtime/policy/fetch_size.h"

namespace farmem {
namespace {

using Origin = PageAge::Origin;
constexpr uint32_t kTicksPerBudget = HitDensity::kTicksPerBudget;

// A whole chunk is a single sample, so it counts as this many times fewer pages. That also keeps a
// stream from making all else look old.
constexpr uint64_t kChunkDiscount = 4;
// In a recording, the pages of a scatter come one by one, and each is in use for long. They are
// spared by a clock of their own, on which the stream that feeds them counts for less.
constexpr uint32_t kScatteredTicks = kTicksPerBudget * 3 / 4;
constexpr uint64_t kStreamDiscount = 8;
// Stamps wrap around, so older ones are brought up to this age.
constexpr uint32_t kOldestTicks = UINT16_MAX / 2;
// Pages that are worth up to this many times the least leave together, since the rest is noise.
constexpr float kTolerance = 1.25;
// From this heat on a page counts as hot, for those who cannot ask for its class.
constexpr unsigned kHot = 4;
// What a loop leaves of its section for the pages that pass through, prefetched ones included.
constexpr size_t kRoomBesideLoop = 24 * kChunkPages;

// Updating the densities takes microseconds, so it is done only this often in a budget or a lap.
constexpr uint32_t kUpdates = 64;
// After this many laps without a victim, the next one spares nothing.
constexpr size_t kSparingLaps = 4;
// These two bound the time of one search.
constexpr size_t kChunksPerSearch = 16;
constexpr size_t kChunksRanked = 48;
// Evicting fewer pages from a chunk that is in use is not worth the calls.
constexpr size_t kFewestUnneeded = 16;
// A forecast overrules heat. But a few pages that are always in use, such as an interpreter's,
// never missed and so are on no tape.
constexpr size_t kFewHotPages = kChunkPages / 8;

// `visit` may change the age.
template <typename Visit>
void ForEachAlike(Chunk& chunk, const PageSet& pages, Visit visit) {
  ForEachRunOfOneAge(
      pages, [&](size_t i) { return chunk.age(i); },
      [&](PageAge before, PageSet::Run run) {
        PageAge page = before;
        visit(page, run);
        for (size_t i = run.first; page != before && i < run.end; ++i) chunk.age(i) = page;
      });
}

}  // namespace

void ReplacementPolicy::ForgetEvidence() {
  evidence_ = {};
  evidence_forgotten_ = true;
  pressure_ = 0;
}

void ReplacementPolicy::OnArrival(Chunk& chunk, const PageSet& pages, size_t capacity, float cost) {
  if (!chunk.resident().empty() && (chunk.huge() || !order_.Contains(chunk)))
    order_.MakeNewest(chunk);
  const uint64_t discount = chunk.huge() && eviction_ == Eviction::kHot ? kChunkDiscount : 1;
  const uint64_t passed = pages.count() * ((uint64_t{kTicksPerBudget} << kFractionBits) /
                                           std::max<size_t>(capacity, 1));
  time_ += passed / discount;
  scatter_time_ += IsScattered(chunk) ? passed : passed / kStreamDiscount;
  const uint32_t stamp = IsScattered(chunk) ? scatter_now() : now();
  const size_t loop_pages = capacity - std::min(capacity / 2, kRoomBesideLoop);
  ForEachAlike(chunk, pages, [&](PageAge& page, PageSet::Run run) {
    unsigned heat = page.heat();
    if (page.origin() != Origin::kNone) {
      const uint32_t away =
          std::max(page.TicksUntil(now()), now() - chunk.history().last_departure);
      evidence_.OnReturn(page, run.pages(), away, cost);
      if (away < 4 * kTicksPerBudget)
        (away < kTicksPerBudget ? returns_ : late_returns_) += run.pages();
      const unsigned latest = HitDensity::Heat(away);
      heat = (heat + latest + (latest > heat ? 1 : 0)) / 2;
    }
    page = {stamp, CostModel::IsMiss(cost) ? Origin::kSingle : Origin::kBulk, heat};
    if (eviction_ == Eviction::kLoop) {
      run.end = std::min(run.end, run.first + loop_pages - std::min(loop_pages, hot_pages_));
    } else if (eviction_ == Eviction::kFifo || page.heat() < kHot) {
      return;
    }
    chunk.history().hot.AddRun(run);
    hot_pages_ += run.pages();
  });
}

void ReplacementPolicy::Forget(Chunk& chunk, const PageSet& pages) {
  hot_pages_ -= (chunk.history().hot & pages).count();
  chunk.history().hot -= pages;
  if (!chunk.resident().empty()) return;
  order_.Remove(chunk);
  passed_.Remove(chunk);
}

void ReplacementPolicy::OnDeparture(Chunk& chunk, const PageSet& pages) {
  ForEachAlike(chunk, pages, [&](PageAge& page, PageSet::Run run) {
    const bool known = page.origin() != Origin::kNone;
    page = {now(), known ? page.origin() : Origin::kBulk, page.heat(),
            HitDensity::AgeClass(known ? page.TicksUntil(now()) : kOldestTicks)};
    evidence_.OnEviction(page, run.pages());
  });
  if (!pages.empty()) chunk.history().last_departure = now();
  departed_ += pages.count();
  Forget(chunk, pages);
}

void ReplacementPolicy::OnDiscard(Chunk& chunk, const PageSet& pages) {
  pages.ForEach([&](size_t i) { chunk.age(i) = {}; });
  Forget(chunk, pages);
  if (!chunk.removed().empty() && chunk.removed() == chunk.resident()) order_.MakeOldest(chunk);
}

void ReplacementPolicy::Remove(Chunk& chunk) {
  OnDiscard(chunk, chunk.resident());
  order_.Remove(chunk);
  passed_.Remove(chunk);
}

// A page that came for a miss of its own is in use for other reasons.
void ReplacementPolicy::OnPassed(Chunk& chunk, const PageSet& pages) {
  ForEachAlike(chunk, pages, [&](PageAge& page, PageSet::Run) {
    if (page.origin() == Origin::kSingle) return;
    page = {now(), Origin::kPassed, page.heat(), 0};
    passed_.MakeNewest(chunk);
  });
}

bool ReplacementPolicy::IsScattered(const Chunk& chunk) const {
  return eviction_ == Eviction::kFifo && FetchSizePolicy::IsScattered(chunk);
}

NewAge ReplacementPolicy::NewAgeIn(const Chunk& chunk) const {
  return IsScattered(chunk) ? NewAge{scatter_now(), kScatteredTicks}
                            : NewAge{now(), HitDensity::kNewTicks};
}

PageSet ReplacementPolicy::NewPages(Chunk& chunk, const PageSet& pages) const {
  const NewAge new_age = NewAgeIn(chunk);
  PageSet fresh;
  ForEachAlike(chunk, pages, [&](PageAge& page, PageSet::Run run) {
    if (new_age.Includes(page)) fresh.AddRun(run);
  });
  return fresh;
}

void ReplacementPolicy::CopyCandidate(Cache& cache, Chunk& chunk) {
  candidate_.first = chunk.first();
  candidate_.huge = chunk.huge();
  candidate_.evictable = cache.Evictable(chunk);
  candidate_.hot = HotPages(chunk);
  candidate_.new_age = NewAgeIn(chunk);
  const uint32_t time = candidate_.new_age.now;
  candidate_.evictable.ForEach([&](size_t i) {
    PageAge& page = chunk.age(i);
    if (page.TicksUntil(time) > kOldestTicks)
      page = {time - kOldestTicks, page.origin(), page.heat()};
    candidate_.ages[i] = page;
  });
  filter_.OnDepartures(std::exchange(departed_, 0));
  pressure_ = filter_.densities().marginal();
}

// Nothing means that enough laps have found no victim.
std::optional<ReplacementPolicy::Victims> ReplacementPolicy::ChooseInTurn(Cache& cache,
                                                                          float density,
                                                                          const CostModel& costs) {
  std::optional<Eviction> eviction;
  bool spares = true;
  cache.Freeze([&] {
    if (fruitless_ >= (kSparingLaps + 1) * order_.size()) return void(fruitless_ = 0);
    eviction = eviction_;
    spares = ++fruitless_ <= kSparingLaps * order_.size();
    ++looked_since_update_;
    CopyCandidate(cache, *order_.oldest());
    order_.MakeNewest(*order_.oldest());
  });
  if (!eviction) return std::nullopt;
  if (!spares) return Victims{candidate_.first, candidate_.evictable};
  return Victims{candidate_.first, eviction == Eviction::kHot
                                       ? filter_.InTurn(candidate_, density, costs)
                                       : VictimFilter::Cold(candidate_, costs)};
}

std::optional<ReplacementPolicy::Victims> ReplacementPolicy::ChoosePassed(Cache& cache,
                                                                          const CostModel& costs) {
  for (size_t looked = 0; looked < kChunksPerSearch; ++looked) {
    bool found = false;
    cache.Freeze([&] {
      found = passed_.size() > 0;
      if (!found) return;
      CopyCandidate(cache, *passed_.newest());
      passed_.Remove(*passed_.newest());
    });
    if (!found) break;
    const PageSet pages = filter_.OutOfTurn(candidate_, costs);
    if (!pages.empty()) return Victims{candidate_.first, pages};
  }
  return std::nullopt;
}

std::optional<ReplacementPolicy::Victims> ReplacementPolicy::Choose(Cache& cache,
                                                                    const CostModel& costs) {
  size_t chunks = 0;
  bool passed_first = false;
  bool forgotten = false;
  std::optional<HitDensity::Evidence> evidence;
  uint32_t ticks = 0;
  float laps = 0;
  cache.Freeze([&] {
    chunks = order_.size();
    passed_first = eviction_ == Eviction::kHot && passed_.size() > 0 && fruitless_ == 0;
    forgotten = std::exchange(evidence_forgotten_, false);
    if (chunks == 0 || (now() - updated_at_ < kTicksPerBudget / kUpdates &&
                        looked_since_update_ * kUpdates < chunks)) {
      return;
    }
    evidence = std::exchange(evidence_, {});
    ticks = now() - std::exchange(updated_at_, now());
    laps = static_cast<float>(std::exchange(looked_since_update_, 0)) / static_cast<float>(chunks);
  });
  if (forgotten) filter_ = {};
  if (evidence) filter_.densities().Update(*evidence, ticks, laps, costs);

  std::optional<Victims> victims;
  if (passed_first) {
    // The search goes on meanwhile, or it would never find what is no longer used.
    victims = ChooseInTurn(cache, 0, costs);
    if (!victims || victims->pages.empty()) victims = ChoosePassed(cache, costs);
    if (victims) return victims;
  }
  for (size_t looked = 0; looked < std::min(kChunksPerSearch, chunks); ++looked) {
    victims = ChooseInTurn(cache, kTolerance * filter_.densities().marginal(), costs);
    if (!victims || !victims->pages.empty()) break;
  }
  return victims;
}

// A chunk whose pages cannot be taken would win every time, so Choose follows a failure.
std::optional<ReplacementPolicy::Victims> ReplacementPolicy::ChooseByRank(Cache& cache,
                                                                          Forecast& forecast) {
  size_t turns = 0;
  cache.Freeze([&] { turns = fruitless_ == 0 ? std::min(order_.size(), kChunksRanked) : 0; });
  std::optional<Victims> best;
  uint64_t best_rank = 0;
  for (size_t turn = 0; turn < turns; ++turn) {
    const PageNo first = NextInTurn(cache);
    const uint64_t rank = forecast.Rank(first);
    if (best && rank <= best_rank) continue;
    const PageSet pages = RankedVictims(cache, first, [](const Chunk& it) { return it.huge(); });
    if (pages.empty()) continue;
    best = {first, pages};
    best_rank = rank;
  }
  if (!best) return std::nullopt;
  cache.Freeze([&] { ++fruitless_; });
  if (!(best->pages & forecast.Needed(best->chunk)).empty()) {
    if (const std::optional<Victims> unneeded = ChooseUnneeded(cache, forecast, turns))
      return unneeded;
  }
  forecast.OnVictim(best->chunk, best_rank);
  return best;
}

// Under a scatter every chunk is in use, but only a few pages of each.
std::optional<ReplacementPolicy::Victims> ReplacementPolicy::ChooseUnneeded(
    Cache& cache, const Forecast& forecast, size_t turns) {
  for (; turns > 0; --turns) {
    const PageNo first = NextInTurn(cache);
    // A chunk of which nothing is needed now is left to its rank, which says when it will be.
    const PageSet needed = forecast.Needed(first);
    if (needed.empty() || needed.full()) continue;
    const PageSet pages = RankedVictims(cache, first, FetchSizePolicy::IsScattered) - needed;
    if (pages.count() >= kFewestUnneeded) return Victims{first, pages};
  }
  return std::nullopt;
}

// Ranking every chunk would take too long, so they take turns.
PageNo ReplacementPolicy::NextInTurn(Cache& cache) {
  PageNo first;
  cache.Freeze([&] {
    if (order_.oldest() == nullptr) return;
    first = order_.oldest()->first();
    order_.MakeNewest(*order_.oldest());
  });
  return first;
}

PageSet ReplacementPolicy::RankedVictims(Cache& cache, PageNo first,
                                         bool (*takes_all)(const Chunk&)) const {
  PageSet pages;
  cache.Freeze([&] {
    Chunk* const chunk = cache.Find(first);
    if (chunk == nullptr) return;
    pages = cache.Evictable(*chunk);
    const PageSet& hot = HotPages(*chunk);
    if (takes_all(*chunk)) return;
    pages -= NewPages(*chunk, pages) | (hot.count() > kFewHotPages ? PageSet() : hot);
  });
  return pages;
}

}  // namespace farmem
