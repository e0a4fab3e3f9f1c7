#include "runtime/policy/replacement.h"

#include "runtime/policy/fetch_size.h"

namespace farmem {
namespace {

// The clocks tick this often while a budget's worth of pages arrives.
constexpr uint16_t kTicksPerBudget = 64;
// A new page is spared for long enough to be used once.
constexpr uint16_t kNewTicks = 2;
// Pages of a scatter come one by one, and each is in use for long. The stream that feeds it is soon
// done with its own pages, so they count for less.
constexpr uint16_t kScatteredTicks = 48;
constexpr uint64_t kStreamDiscount = 8;
// Under uniform access about a quarter of all arrivals are returns, and then the clocks keep pace.
constexpr uint64_t kArrivalsPerReturn = 4;
// The heat after two quick returns, and the most. Each step doubles the stay.
constexpr uint8_t kHot = 3;
constexpr uint8_t kHottest = 7;
constexpr uint16_t kLongestStay = kTicksPerBudget << (kHottest - kHot + 1);
// What a loop leaves of its section for the pages that pass through, prefetched ones included.
constexpr size_t kRoomBesideLoop = 24 * kChunkPages;

// These two bound the time of one search.
constexpr size_t kChunksPerSearch = 16;
constexpr size_t kChunksRanked = 48;
// Evicting fewer pages from a chunk that is in use is not worth the calls.
constexpr size_t kFewestUnneeded = 16;
// A forecast overrules heat. But a few pages that are always in use, such as an interpreter's,
// never missed and so are on no tape.
constexpr size_t kFewHotPages = kChunkPages / 8;

}  // namespace

uint64_t ReplacementPolicy::AgeClock::PaceFor(size_t capacity) {
  return (uint64_t{kTicksPerBudget} << kFractionBits) / std::max<size_t>(capacity, 1);
}

// A quarter of the budget stays free for pages that pass through, or are not yet known to be hot.
bool ReplacementPolicy::ShouldKeep(const PageAge& age, size_t capacity) const {
  if (eviction_ == Eviction::kLoop)
    return hot_pages_ + std::min(capacity / 2, kRoomBesideLoop) < capacity;
  return eviction_ == Eviction::kHot && age.heat >= kHot && hot_pages_ < capacity / 4 * 3;
}

void ReplacementPolicy::OnArrival(Chunk& chunk, const PageSet& pages, size_t capacity) {
  if (!chunk.resident().empty() && (chunk.huge() || !order_.Contains(chunk)))
    order_.MakeNewest(chunk);
  const uint64_t pace = AgeClock::PaceFor(capacity);
  const bool scattered = FetchSizePolicy::IsScattered(chunk);
  arrivals_clock_.Advance(pages.count(), pace);
  scatter_clock_.Advance(pages.count(), scattered ? pace : pace / kStreamDiscount);
  const int new_until =
      scattered ? scatter_clock_.now() + kScatteredTicks : arrivals_clock_.now() + kNewTicks;
  const uint64_t returns = returns_;
  pages.ForEach([&](size_t i) {
    PageAge& age = chunk.age(i);
    const auto away = static_cast<uint16_t>(arrivals_clock_.now() - age.stamp);
    const bool soon = away < kTicksPerBudget;
    if (age.heat > 0) {
      returns_ += soon ? 1 : 0;
      late_returns_ += !soon && away < 4 * kTicksPerBudget ? 1 : 0;
      age.heat =
          static_cast<uint8_t>(soon ? std::min<int>(age.heat + 1, kHottest) : (age.heat + 1) / 2);
    }
    age.stamp = static_cast<uint16_t>(new_until);
    if (!ShouldKeep(age, capacity)) return;
    age.stamp = static_cast<uint16_t>(returns_clock_.now() +
                                      (kTicksPerBudget << std::max(age.heat - kHot + 1, 0)));
    chunk.history().hot.Add(i);
    ++hot_pages_;
  });
  returns_clock_.Advance(returns_ - returns, pace * kArrivalsPerReturn);
}

void ReplacementPolicy::Stamp(Chunk& chunk, const PageSet& pages, bool evicted) {
  hot_pages_ -= (chunk.history().hot & pages).count();
  chunk.history().hot -= pages;
  pages.ForEach([&](size_t i) {
    PageAge& age = chunk.age(i);
    age = {arrivals_clock_.now(), evicted ? std::max<uint8_t>(age.heat, 1) : uint8_t{0}};
  });
  if (chunk.resident().empty()) order_.Remove(chunk);
}

void ReplacementPolicy::OnDeparture(Chunk& chunk, const PageSet& pages) {
  Stamp(chunk, pages, true);
}

void ReplacementPolicy::OnDiscard(Chunk& chunk, const PageSet& pages) {
  Stamp(chunk, pages, false);
  if (!chunk.removed().empty() && chunk.removed() == chunk.resident()) order_.MakeOldest(chunk);
}

void ReplacementPolicy::Remove(Chunk& chunk) {
  Stamp(chunk, chunk.resident(), false);
  order_.Remove(chunk);
}

void ReplacementPolicy::OnUsedOnce(Chunk& chunk, const PageSet& pages) {
  size_t expired = 0;
  pages.ForEach([&](size_t i) {
    if (chunk.age(i).heat > 1) return;
    chunk.age(i).stamp = arrivals_clock_.now();
    ++expired;
  });
  if (expired > pages.count() / 2) order_.MakeOldest(chunk);
}

PageSet ReplacementPolicy::Spared(const Chunk& chunk, const PageSet& pages) const {
  const PageSet& hot = HotPages(chunk);
  PageSet spared = eviction_ == Eviction::kLoop ? pages & hot : PageSet();
  const bool scattered = FetchSizePolicy::IsScattered(chunk);
  const uint16_t now = (scattered ? scatter_clock_ : arrivals_clock_).now();
  const uint16_t new_ticks = scattered ? kScatteredTicks : kNewTicks;
  pages.ForEach([&](size_t i) {
    const auto remaining =
        static_cast<uint16_t>(chunk.entries()[i].age.stamp - (hot[i] ? returns_clock_.now() : now));
    if (remaining > 0 && remaining <= (hot[i] ? kLongestStay : new_ticks)) spared.Add(i);
  });
  return spared;
}

// The first lap over the chunks spares hot and new pages, and the second does not.
std::optional<ReplacementPolicy::Victims> ReplacementPolicy::Choose(Cache& cache) {
  for (size_t looked = 0; fruitless_ < 2 * order_.size(); ++looked) {
    if (looked == kChunksPerSearch) return Victims();
    Chunk& chunk = *order_.oldest();
    order_.MakeNewest(chunk);
    PageSet pages = cache.Evictable(chunk);
    const PageSet spared = ++fruitless_ <= order_.size() ? Spared(chunk, pages) : PageSet();
    // Splitting a huge page costs more than fetching a few hot pages again.
    if (chunk.huge() && spared.count() > kChunkPages / 2) continue;
    if (!chunk.huge()) pages -= spared;
    if (!pages.empty()) return Victims{chunk.first(), pages};
  }
  fruitless_ = 0;
  return std::nullopt;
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
    const Chunk* const chunk = cache.Find(first);
    if (chunk == nullptr) return;
    pages = cache.Evictable(*chunk);
    const PageSet& hot = HotPages(*chunk);
    if (!takes_all(*chunk))
      pages -= Spared(*chunk, hot.count() > kFewHotPages ? pages - hot : pages);
  });
  return pages;
}

}  // namespace farmem
