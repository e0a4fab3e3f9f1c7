// The budget and the policies, on chunks that hold no memory.
#include <catch2/catch.hpp>

#include "runtime/budget/budget.h"
#include "runtime/pages/page_table.h"
#include "runtime/policy/fetch_size.h"
#include "runtime/policy/replacement.h"
#include "runtime/policy/timeliness.h"

namespace farmem {
namespace {

class Chunks : public ReplacementPolicy::Cache {
 public:
  Chunks() { REQUIRE(table_.Cover(PageRange::Of(PageNo(0), 16 * kChunkPages))); }

  Chunk& operator[](size_t i) { return table_.Use(PageNo(i * kChunkPages)); }
  const Usage& usage() const { return table_.usage(); }

  void Freeze(absl::FunctionRef<void()> step) override {
    step();
    if (meanwhile) meanwhile();
  }
  std::function<void()> meanwhile;  // What other threads do whenever the cache thaws.
  Chunk* Find(PageNo chunk) override { return table_.Find(chunk); }
  PageSet Evictable(const Chunk& chunk) override { return chunk.resident(); }

  ReplacementPolicy::Victims Choose() {
    for (;;) {
      const std::optional<ReplacementPolicy::Victims> victims = replacement.Choose(*this, costs);
      if (!victims) return {};
      if (victims->pages.empty()) continue;
      replacement.OnProgress();
      return *victims;
    }
  }
  void Bring(Chunk& chunk, const PageSet& pages) {
    chunk.Claim(pages);
    chunk.Arrive(pages, pages.full() ? Chunk::Mapping::kHuge : Chunk::Mapping::kSmall);
    replacement.OnArrival(chunk, pages, capacity, pages.full() ? costs.bulk_page() : 1);
  }
  void Evict(Chunk& chunk, const PageSet& pages, const PageSet& changed = {}) {
    chunk.BeginExtraction(pages);
    fetch_size.OnEviction(chunk, {pages, changed, {}});
    chunk.EndExtraction(pages);
    pages.ForEach([&](size_t i) { chunk.SetLocation(i, TierId::kStore, {}); });
    chunk.Depart(pages);
    replacement.OnDeparture(chunk, pages);
  }
  // One stay in RAM, as a huge page or as small ones.
  void Round(Chunk& chunk, bool whole, const PageSet& changed) {
    const PageSet first = whole ? PageSet::All() : PageSet::Only(0);
    Bring(chunk, first);
    if (!whole) Bring(chunk, ~first);
    Evict(chunk, PageSet::All(), changed);
  }
  // Pages that never come back.
  void Stream(size_t pages) {
    Chunk& chunk = (*this)[15];
    for (size_t i = 0; i < pages; i += kChunkPages) {
      Bring(chunk, PageSet::All());
      chunk.Forget(PageSet::All());
      replacement.OnDiscard(chunk, PageSet::All());
    }
  }

  size_t capacity = 8 * kChunkPages;
  CostModel costs;
  ReplacementPolicy replacement;
  FetchSizePolicy fetch_size;

 private:
  PageTable table_;
};

TEST_CASE("a chunk fills up from when its small pages are all rewritten, until that stops") {
  Chunks chunks;
  Chunk& chunk = chunks[0];
  for (int round = 0; round < 2; ++round) chunks.Round(chunk, true, PageSet::All());
  chunks.Round(chunk, false, PageSet::Of({0, 200}));
  CHECK_FALSE(FetchSizePolicy::FillsUp(chunk));
  chunks.Round(chunk, false, PageSet::All());
  for (int round = 0; round < 5; ++round) chunks.Round(chunk, true, PageSet::All());
  chunks.Round(chunk, true, {});
  CHECK(FetchSizePolicy::FillsUp(chunk));
  chunks.Round(chunk, true, PageSet::Of({0, 200}));
  CHECK_FALSE(FetchSizePolicy::FillsUp(chunk));
}

TEST_CASE("in a recording, a chunk of which the same part keeps being written is scattered") {
  Chunks chunks;
  Chunk& chunk = chunks[0];
  chunks.fetch_size.FindScatters(true);
  for (int round = 0; round < 3; ++round) chunks.Round(chunk, true, PageSet::Of({0, 100}));
  REQUIRE(FetchSizePolicy::IsScattered(chunk));

  SECTION("until a sweep comes, though some of its pages are resident") {
    // The same misses are a scatter if the pages between them were not there to be used.
    const bool sweep = GENERATE(true, false);
    for (size_t i = 0; i < 100; ++i) {
      if (i % 4 != 0) FetchSizePolicy::OnMiss(chunk, i);
      if (i % 4 != 0 || sweep) chunks.Bring(chunk, PageSet::Only(i));
    }
    CHECK(FetchSizePolicy::IsScattered(chunk) == !sweep);
  }
  SECTION("until nearly all of its small pages are written") {
    chunks.Round(chunk, false, PageSet::Of({0, kChunkPages / 2}));
    CHECK(FetchSizePolicy::IsScattered(chunk));
    chunks.Round(chunk, false, PageSet::All());
    CHECK_FALSE(FetchSizePolicy::IsScattered(chunk));
  }
}

// The misses after which the chunk comes whole, or 0. Others arrive between them.
size_t MissesUntilDense(Chunks& chunks, Chunk& chunk, size_t others = 0) {
  for (size_t i = 0; i < kChunkPages / 2; ++i) {
    if (FetchSizePolicy::IsDense(chunk, chunks.replacement.now(), chunks.costs)) return i + 1;
    chunks.Bring(chunk, PageSet::Only(i));
    chunks.Stream(others);
  }
  return 0;
}

TEST_CASE("a chunk comes whole once its misses have cost as much as the rest of it") {
  Chunks chunks;
  chunks.capacity = 1000 * kChunkPages;
  Chunk& chunk = chunks[0];
  using Micros = CostModel::Micros;

  SECTION("which depends on the store") {
    const auto [round_trip, page, expected] =
        GENERATE(table<float, float, double>({{25, 0.5, 14}, {200, 1, 8}, {70, 37, 165}}));
    chunks.costs = CostModel(Micros(round_trip), Micros(page));
    CHECK(static_cast<double>(MissesUntilDense(chunks, chunk)) == Approx(expected).epsilon(0.1));
  }
  SECTION("but never while its RAM would save more elsewhere") {
    chunks.capacity = 512 * kChunkPages;
    chunks.costs.SetPressure(GENERATE(0.0F, 100.0F));
    CHECK((MissesUntilDense(chunks, chunk, kChunkPages) == 0) == (chunks.costs.rent() > 100));
  }
  SECTION("and later each time that it comes straight back, until it has been left alone") {
    const auto round = [&] {
      const size_t misses = MissesUntilDense(chunks, chunk);
      chunks.Bring(chunk, ~chunk.resident());
      chunks.Evict(chunk, PageSet::All());
      return misses;
    };
    round();
    const size_t first = round();
    round();
    CHECK(round() > 3 * first);
    chunks.Stream(2 * chunks.capacity);
    CHECK(round() == first);
  }
}

TEST_CASE("the cost model follows the store, and not one stall") {
  using Micros = CostModel::Micros;
  CostModel costs;
  costs.ObserveTransfer(Micros(37 * kChunkPages), kChunkPages);
  for (int i = 0; i < 100; ++i) costs.ObserveRoundTrip(Micros(62));
  CHECK(costs.bulk_page() == Approx(0.5).epsilon(0.02));
  CHECK(costs.dense_stride() == 1);
  costs.ObserveRoundTrip(std::chrono::seconds(10));
  costs.ObserveTransfer(std::chrono::seconds(10), kChunkPages);
  CHECK(costs.bulk_page() == Approx(0.5).epsilon(0.1));
  costs.ObserveTransfer(Micros(kChunkPages / 2), kChunkPages);
  CHECK(costs.dense_stride() == 4);
}

// A chunk that has changed sections brings times from another clock, which may be ahead.
TEST_CASE("any time away gives a heat") {
  CHECK(HitDensity::Heat(UINT32_MAX) == 0);
  CHECK(HitDensity::Heat(0) > HitDensity::Heat(HitDensity::kTicksPerBudget));
}

TEST_CASE("a class of pages is worth the rate at which those that left come back") {
  constexpr uint32_t kStep = 8;
  constexpr size_t kPages = 1000;
  const PageAge page(0, PageAge::Origin::kSingle, 0, 3);
  const uint32_t away = GENERATE(32U, 128U);
  HitDensity densities;
  HitDensity::Evidence evidence;
  const auto run = [&](bool come_back) {
    for (uint32_t now = 0; now < 16 * HitDensity::kTicksPerBudget; now += kStep) {
      evidence.OnEviction(page, kPages);
      densities.Update(std::exchange(evidence, {}), kStep, 0, CostModel());
      if (come_back && now + kStep >= away) evidence.OnReturn(page, kPages, away, 1);
    }
  };
  run(true);
  CHECK(densities.Of(page) == Approx(HitDensity::kTicksPerBudget / away).epsilon(0.15));
  run(false);
  CHECK(densities.Of(page) < 0.01);
}

TEST_CASE("a prefetch is useful for as long as nearly all pages have lately taken to be used") {
  using std::chrono::milliseconds;
  Timeliness timeliness;
  const auto observe = [&](int count, Duration most) {
    for (int i = 0; i < count; ++i)
      timeliness.Observe(i % 500 == 7 ? 100 * most : most / (1 + i % 8));
  };
  observe(50, milliseconds(1));
  CHECK(timeliness.limit() == kForever);
  for (const Duration most :
       {Duration(milliseconds(1)), Duration(milliseconds(400)), Duration(milliseconds(20))}) {
    observe(5000, most);
    CHECK(timeliness.limit() >= most);
    CHECK(timeliness.limit() <= most * 5 / 4);
  }
}

TEST_CASE("replacement") {
  Chunks chunks;
  const PageSet hot = PageSet::Of({0, 100});
  const PageSet cold = PageSet::Of({100, 400});
  Chunk& chunk = chunks[0];
  chunks.Bring(chunk, hot);
  for (int i = 0; i < 3; ++i) {
    chunks.Evict(chunk, hot);
    chunks.Bring(chunk, hot);
  }

  SECTION("takes the pages that have not been coming back") {
    chunks.Bring(chunk, cold);
    chunks.Stream(chunks.capacity);
    while (!(chunk.resident() & cold).empty()) chunks.Evict(chunk, chunks.Choose().pages);
    CHECK(chunk.resident().count() > hot.count() * 3 / 4);
  }
  SECTION("spares new pages") {
    chunks.Stream(chunks.capacity);
    chunks.Bring(chunk, cold);
    CHECK((chunks.Choose().pages & cold).empty());
  }
  SECTION("takes hot pages when the program is done with them") {
    chunks.replacement.OnDiscard(chunk, hot);
    CHECK(chunks.Choose().pages == hot);
  }
  SECTION("takes a chunk that a stream has passed before older ones") {
    for (size_t i = 1; i < 6; ++i) chunks.Bring(chunks[i], PageSet::All());
    chunks.replacement.OnPassed(chunks[4], PageSet::All());
    ReplacementPolicy::Victims victims = chunks.Choose();
    while (victims.chunk == chunk.first()) victims = chunks.Choose();
    CHECK(victims.chunk == chunks[4].first());
  }
  SECTION("takes anything in the end") {
    while (!chunk.resident().empty()) chunks.Evict(chunk, chunks.Choose().pages);
    CHECK_FALSE(chunks.replacement.Choose(chunks, chunks.costs));
  }
  SECTION("bears the loss of every chunk in the middle of a search") {
    int thaws = GENERATE(1, 2, 3);
    for (size_t i = 1; i < 6; ++i) chunks.Bring(chunks[i], PageSet::All());
    chunks.replacement.OnPassed(chunks[4], PageSet::Of({0, 10}));
    chunks.meanwhile = [&] {
      if (--thaws != 0) return;
      for (size_t i = 0; i < 6; ++i) {
        chunks.Evict(chunks[i], PageSet(chunks[i].resident()));
      }
      chunks.replacement.ForgetEvidence();
    };
    while (thaws > 0) chunks.replacement.Choose(chunks, chunks.costs);
    CHECK_FALSE(chunks.replacement.Choose(chunks, chunks.costs));
  }
  SECTION("keeps every age when the budget changes") {
    chunks.Stream(100 * chunks.capacity);
    chunks.Evict(chunk, hot);
    const uint64_t returns = chunks.replacement.returns();
    chunks.capacity = GENERATE(as<size_t>(), 5, 13, 1000) * kChunkPages;
    chunks.Bring(chunk, hot);
    CHECK(chunks.replacement.returns() == returns + hot.count());
  }
}

TEST_CASE("the default section gets what a new limit leaves") {
  constexpr auto kOther = SectionId(1);
  Chunks chunks;
  Budget budget(chunks.usage());
  budget.SetLimit(16 * kChunkPages);
  budget.SetShare(kOther, 2 * kChunkPages);
  for (size_t i = 0; i < 8; ++i) chunks.Bring(chunks[i], PageSet::All());
  CHECK(budget.HasRoomFor(SectionId::kDefault, 6 * kChunkPages));
  CHECK_FALSE(budget.NeedsEviction());

  budget.SetLimit(8 * kChunkPages);
  CHECK(budget.share(SectionId::kDefault) == 6 * kChunkPages);
  CHECK(budget.share(kOther) == 2 * kChunkPages);
  CHECK(budget.NeedsEviction(SectionId::kDefault));
  CHECK_FALSE(budget.HasRoomFor(kOther, 1));

  budget.SetRecordingWindow(5 * kChunkPages);
  budget.SetLimit(32 * kChunkPages);
  CHECK(budget.pages() == 5 * kChunkPages);
  budget.SetRecordingWindow(std::nullopt);
  CHECK(budget.share(SectionId::kDefault) == 30 * kChunkPages);
}

TEST_CASE("less is kept free where few pages come in whole chunks") {
  const auto headroom = [](size_t singles_per_chunk) {
    Usage usage;
    Budget budget(usage);
    budget.SetLimit(128 * kChunkPages);
    for (int round = 0; round < 64; ++round) {
      budget.OnArrival(SectionId::kDefault, kChunkPages);
      for (size_t i = 0; i < singles_per_chunk; ++i) budget.OnArrival(SectionId::kDefault, 1);
    }
    budget.NoteWholeChunk(SectionId::kDefault);
    while (!budget.NeedsEviction()) usage.Change(SectionId::kDefault, {}, {.charged = 1});
    return budget.limit() - usage.all().charged + 1;
  };
  CHECK(headroom(0) == 8 * kChunkPages);
  CHECK(headroom(kChunkPages / 2) == 8 * kChunkPages);
  CHECK(headroom(10 * kChunkPages) == 2 * kChunkPages);
}

TEST_CASE("a huge page is split only to keep pages that are hot or new") {
  const CostModel costs;
  const PageAge missed(0, PageAge::Origin::kSingle, 0, HitDensity::AgeClass(100));
  HitDensity::Evidence evidence;
  evidence.OnEviction(missed, 1000);
  evidence.OnReturn(missed, 1000, 100, 1);
  VictimFilter filter;
  filter.densities().Update(evidence, 100, 1, costs);

  const PageSet valued = PageSet::Of({0, kChunkPages / 2});
  VictimFilter::Candidate chunk{PageNo(0), false, PageSet::All(), {}, {100, 10}, {}};
  valued.ForEach([&](size_t i) { chunk.ages[i] = missed; });
  CHECK(filter.InTurn(chunk, 0, costs) == PageSet::All() - valued);
  chunk.huge = true;
  CHECK(filter.InTurn(chunk, 0, costs).full());
  SECTION("hot") { chunk.hot = valued; }
  SECTION("new") { chunk.new_age.ticks = 200; }
  CHECK(filter.InTurn(chunk, 0, costs) == PageSet::All() - valued);
}

}  // namespace
}  // namespace farmem
