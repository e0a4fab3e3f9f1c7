// The budget and the policies, on chunks that hold no memory.
#include <catch2/catch.hpp>

#include "runtime/budget/budget.h"
#include "runtime/pages/page_table.h"
#include "runtime/policy/fetch_size.h"
#include "runtime/policy/replacement.h"

namespace farmem {
namespace {

class Chunks {
 public:
  Chunks() { REQUIRE(table_.Cover(PageRange::Of(PageNo(0), 16 * kChunkPages))); }

  Chunk& operator[](size_t i) { return table_.Use(PageNo(i * kChunkPages)); }
  const Usage& usage() const { return table_.usage(); }

  void Bring(Chunk& chunk, const PageSet& pages) {
    chunk.Claim(pages);
    chunk.Arrive(pages, pages.full() ? Chunk::Mapping::kHuge : Chunk::Mapping::kSmall);
    replacement.OnArrival(chunk, pages, capacity);
  }
  void Evict(Chunk& chunk, const PageSet& pages, const PageSet& changed = {}) {
    chunk.BeginExtraction(pages);
    fetch_size.OnEviction(chunk, {pages, changed, {}}, false);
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

TEST_CASE("a chunk of which the same part keeps being written is scattered") {
  Chunks chunks;
  Chunk& chunk = chunks[0];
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

TEST_CASE("replacement") {
  Chunks chunks;
  const size_t budget = chunks.capacity;
  Chunk& chunk = chunks[0];
  const PageSet pages = PageSet::Of({10, 20});
  const auto spared = [&] { return chunks.replacement.Spared(chunk, pages); };
  const auto come_back = [&](size_t times, size_t away) {
    for (size_t i = 0; i < times; ++i) {
      chunks.Evict(chunk, pages);
      chunks.Stream(away);
      chunks.Bring(chunk, pages);
    }
  };
  chunks.Bring(chunk, pages);

  SECTION("spares new pages only briefly") {
    CHECK(spared() == pages);
    chunks.Stream(kChunkPages);
    CHECK(spared().empty());
  }
  SECTION("keeps pages that came back soon twice, however long a stream is") {
    come_back(2, budget / 2);
    chunks.Stream(100 * budget);
    CHECK(spared() == pages);
  }
  SECTION("lets hot pages go as others come back, and later the hotter they are") {
    chunks.Bring(chunks[1], PageSet::All());
    const auto stay = [&] {
      size_t returns = 0;
      for (; returns < 1000 && !spared().empty(); ++returns) {
        chunks.Evict(chunks[1], PageSet::All());
        chunks.Bring(chunks[1], PageSet::All());
      }
      return returns;
    };
    come_back(2, 0);
    const size_t first = stay();
    come_back(1, 0);
    CHECK(first > 0);
    CHECK(stay() == 2 * first);
  }
  SECTION("does not keep pages that came back soon only once") {
    come_back(1, 0);
    chunks.Stream(kChunkPages);
    CHECK(spared().empty());
  }
  SECTION("does not keep the pages of a long loop") {
    come_back(5, 2 * budget);
    chunks.Stream(kChunkPages);
    CHECK(spared().empty());
  }
  SECTION("lets hot pages go when the program is done with them") {
    come_back(3, 0);
    chunks.replacement.OnDiscard(chunk, pages);
    CHECK(spared().empty());
  }
  SECTION("keeps at most three quarters of the budget") {
    size_t kept = 0;
    for (size_t i = 1; i < 12; ++i) {
      for (int visit = 0; visit < 3; ++visit) {
        if (visit > 0) chunks.Evict(chunks[i], PageSet::All());
        chunks.Bring(chunks[i], PageSet::All());
      }
      kept += ReplacementPolicy::HotPages(chunks[i]).count();
    }
    CHECK(kept == budget / 4 * 3);
  }
  SECTION("keeps every age when the budget changes") {
    chunks.Stream(100 * budget);
    come_back(2, 0);
    chunks.Bring(chunks[1], pages);
    chunks.Bring(chunks[2], pages);
    chunks.Evict(chunks[2], pages);
    const uint64_t returns = chunks.replacement.returns();

    chunks.capacity = GENERATE(as<size_t>(), 5, 13, 1000) * kChunkPages;
    chunks.Bring(chunks[2], pages);
    CHECK(chunks.replacement.returns() == returns + pages.count());
    CHECK(chunks.replacement.Spared(chunks[1], pages) == pages);
    CHECK(spared() == pages);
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

}  // namespace
}  // namespace farmem
