// The player, on runs that follow their tapes and runs that do not.

#include <catch2/catch.hpp>
#include <numeric>
#include <random>
#include <set>

#include "made_tapes.h"
#include "prefetch/tape/player.h"
#include "prefetch/tape/strides.h"
#include "prefetch/tape/window.h"

namespace farmem {
namespace {

constexpr AllocationName kSharedArray{kReplayArray.bytes + kMiB, 0};
constexpr PageNo kBase((uint64_t{1} << 30) + 77);

// A run that may differ from its tape. Everything starts far, arrives at once, and stays.
class Run final : public Residency {
 public:
  explicit Run(Tape tape)
      : player_(std::move(tape), allocations_, *this, kReplayPages,
                MakePolicy("auto", kReplayPages).value()) {
    allocations_.Add(kBase, kReplayArray.bytes);
    allocations_.Add(BaseOf(1), kReplayArray.bytes);
    allocations_.Add(BaseOf(2), kSharedArray.bytes);
  }

  PageSet Missing(PageNo chunk, const PageSet& pages) const override {
    PageSet missing;
    pages.ForEach([&](size_t i) {
      if (!local_.contains(chunk + i)) missing.Add(i);
    });
    return missing;
  }

  // Returns the misses.
  size_t Play(std::span<const Tape::Entry> entries, uint32_t thread = 1) {
    size_t misses = 0;
    for (const Tape::Entry& entry : entries) {
      for (size_t i = 0; i < entry.pages; ++i)
        misses += Touch(BaseOf(entry.name) + entry.offset + i, thread);
    }
    return misses;
  }

  void EvictAll() {
    local_.clear();
    markers_.clear();
  }

  void Resize(size_t local_pages) { player_.Resize(local_pages); }

  bool IsLocal(const Tape::Entry& entry) const { return local_.contains(kBase + entry.offset); }
  const TapePlayer& player() const { return player_; }
  size_t local_pages() const { return local_.size(); }

 private:
  static PageNo BaseOf(uint32_t name) { return kBase + size_t{name} * 2 * kReplayArrayPages; }

  size_t Touch(PageNo page, uint32_t thread) {
    const bool missed = local_.insert(page).second;
    if (!missed && markers_.erase(page) == 0) return 0;
    PrefetchList list;
    player_.OnAccess({missed ? Access::Kind::kMiss : Access::Kind::kHit, page, thread}, list);
    for (const Prefetch& request : list.requests()) {
      for (size_t i = 0; i < request.count; ++i) {
        const PageNo asked = request.page(i);
        if (local_.insert(asked).second && request.marker == asked) markers_.insert(asked);
      }
    }
    return missed ? 1 : 0;
  }

  Allocations allocations_;
  std::set<PageNo> local_;
  std::set<PageNo> markers_;
  TapePlayer player_;
};

TEST_CASE("the player stays in step with a walk that has no pattern") {
  const Tape::Track walk = Shuffled(1, 5000);
  Run run(TapeOf({walk}));
  CHECK(run.Play(std::span(walk).first(2500)) <= 4);
  CHECK(run.local_pages() < 2500 + 300);
  CHECK(run.Play(std::span(walk).subspan(2500)) == 0);
  CHECK(run.local_pages() == walk.size());
  CHECK(run.player().explained() < walk.size() / 10);
}

TEST_CASE("a new budget changes how far the player and its fallback fetch, and not their place") {
  const bool on_tape = GENERATE(true, false);
  const Tape::Track sweep = Sweeps(1);
  Run run(TapeOf({on_tape ? sweep : Tape::Track()}));
  size_t played = 8;
  run.Play(std::span(sweep).first(played));
  const auto chunks_ahead_with = [&](size_t local_pages, size_t chunks) {
    run.Resize(local_pages);
    CHECK(run.Play(std::span(sweep).subspan(played, chunks)) == 0);
    played += chunks;
    return run.local_pages() / kChunkPages - played;
  };
  CHECK(chunks_ahead_with(8 * kReplayPages, 16) > 4);
  CHECK(chunks_ahead_with(kReplayPages / 2, 24) <= 3);
  CHECK(run.player().RanksVictims() == on_tape);
}

TEST_CASE("a smaller budget retains fewer single pages") {
  const Tape::Track walk = Shuffled(1, 5000);
  Run run(TapeOf({walk}));
  const PageNo early = kBase + walk[100].offset;
  run.Play(std::span(walk).first(3000));
  CHECK(run.player().Needed(early.chunk_start())[early.index_in_chunk()]);
  run.Resize(kReplayPages / 4);
  CHECK(run.Play(std::span(walk).subspan(3000)) == 0);
  CHECK_FALSE(run.player().Needed(early.chunk_start())[early.index_in_chunk()]);
}

// Every page has left since it was asked for.
struct Leaky final : Residency {
  PageSet Missing(PageNo, const PageSet& pages) const override { return pages; }
};

TEST_CASE("a tape that keeps fetching one chunk is suspended") {
  const Leaky residency;
  Allocations allocations;
  allocations.Add(kBase.chunk_start(), kReplayArray.bytes);
  TapePlayer player(TapeOf({Sweeps(1)}), allocations, residency, kReplayPages,
                    MakePolicy("none", kReplayPages).value());
  for (size_t i = 0; i < 500; ++i) {
    const PageNo page = kBase.chunk_start() + std::min<size_t>(i, 4) * kChunkPages + i;
    PrefetchList list;
    player.OnAccess({Access::Kind::kMiss, page, 1}, list);
  }
  CHECK(player.explained() > 2);
  CHECK(player.explained() < 12);
}

TEST_CASE("a tape that fits everywhere but keeps missing is suspended") {
  const Leaky residency;
  Allocations allocations;
  allocations.Add(kBase, kReplayArray.bytes);
  const Tape::Track walk = Shuffled(1, 4000);
  TapePlayer player(TapeOf({walk}), allocations, residency, kReplayPages,
                    MakePolicy("none", kReplayPages).value());
  for (const Tape::Entry& entry : walk) {
    PrefetchList list;
    player.OnAccess({Access::Kind::kMiss, kBase + entry.offset, 1}, list);
  }
  CHECK(player.explained() == 2 * 256);
}

TEST_CASE("a recording's window grows while it thrashes, and shrinks afterwards") {
  constexpr size_t kLocal = 16 * RecordingWindow::kSmallest;
  RecordingWindow window(kLocal);
  RecordingWindow::Traffic traffic;
  const auto after = [&](size_t returns_in_8, size_t faults_in_8, int rounds = 1000) {
    for (int round = 0; round < rounds; ++round) {
      traffic.arrivals += window.pages();
      traffic.returns += window.pages() / 8 * returns_in_8;
      traffic.faults += window.pages() / 8 * faults_in_8;
      window.Update(traffic);
    }
    return window.pages();
  };
  CHECK(after(1, 8) == RecordingWindow::kSmallest);
  CHECK(window.may_grow_for_chunks());
  CHECK(after(4, 8) == RecordingWindow::kSmallest);
  CHECK(after(5, 0) == RecordingWindow::kLargestForChunks);
  CHECK_FALSE(window.may_grow_for_chunks());
  CHECK(after(5, 4) == RoundDown(kLocal * 3 / 5, kChunkPages));
  after(1, 8, 1);
  CHECK(after(7, 4, 4) == RoundDown(kLocal * 3 / 5, kChunkPages));
  CHECK(after(7, 4) == kLocal);
  CHECK(after(0, 0) == RecordingWindow::kSmallest);
}

TEST_CASE("a recording's window grows for a loop only once it has gone on for long") {
  RecordingWindow window(16 * RecordingWindow::kSmallest);
  RecordingWindow::Traffic traffic;
  int rounds = 0;
  do {
    traffic.arrivals += window.pages();
    traffic.late_returns += window.pages();
  } while (!window.Update(traffic) && ++rounds < 100);
  CHECK(rounds > 20);
  CHECK(window.pages() > RecordingWindow::kSmallest);
}

Tape::Track InWindow(Tape::Track track, size_t pages) {
  for (Tape::Entry& entry : track) entry.window_chunks = static_cast<uint16_t>(pages / kChunkPages);
  return track;
}

TEST_CASE("what was recorded in too wide a window is cut out, with the rounds that widened it") {
  const Tape::Track walk = Shuffled(1, 2000);
  Tape tape = TapeOf({Then(Then(walk, InWindow(walk, kReplayPages)), walk)});
  CHECK(CutOutThrashing(tape, 2 * kReplayPages) == TapeGaps{{}});
  CHECK(tape.tracks[0].size() == 6000);
  CHECK(CutOutThrashing(tape, kReplayPages) == TapeGaps{{2000 - 3 * 256}});
  CHECK(tape.tracks[0].size() == 4000 - 3 * 256);
}

TEST_CASE("a run in a gap is not taken back to what came before, and rejoins after it") {
  const Tape::Track before = Shuffled(1, 3000, 0, 8000);
  const Tape::Track inside = Shuffled(2, 500, 8000, 8000);
  const Tape::Track after = Shuffled(3, 2000, 16000, 8000);
  const Tape::Track skipped = Shuffled(4, 500, 24000, 8000);
  Run run(TapeOf({Then(Then(Then(skipped, before), InWindow(inside, kReplayPages)), after)}));
  run.Play(before);
  run.Play(inside);
  CHECK_FALSE(run.player().RanksVictims());
  const uint64_t explained = run.player().explained();
  run.Play(skipped);
  CHECK(run.player().explained() == explained);
  CHECK(run.Play(after) <= 8);
}

TEST_CASE("the fallback serves a run that leaves its tape, and the tape resumes further on") {
  const Tape::Track walk = Shuffled(1, 6000, 0, kReplayArrayPages / 2);
  Run run(TapeOf({walk}));
  CHECK(run.Play(std::span(walk).first(1000)) <= 4);
  const uint64_t unexplained = run.player().unexplained();
  CHECK(run.Play(Strided(kReplayArrayPages / 2 + 1024, 7, 1000)) <= 4);
  CHECK(run.player().unexplained() > unexplained);
  CHECK(run.Play(std::span(walk).subspan(3000)) <= 8);
}

TEST_CASE("two threads find their own tracks, and share pages") {
  const Tape::Track first = Shuffled(1, 4000);
  const Tape::Track second = Shuffled(2, 4000);
  Run run(TapeOf({first, second}));
  size_t misses = 0;
  for (size_t i = 0; i < first.size(); ++i) {
    misses += run.Play(std::span(second).subspan(i, 1), 31);
    misses += run.Play(std::span(first).subspan(i, 1), 32);
  }
  CHECK(misses < first.size() / 100);
}

TEST_CASE("threads that were given each other's buffers keep their tracks") {
  const auto in = [](uint32_t name, Tape::Track track) {
    for (Tape::Entry& entry : track) entry.name = name;
    return track;
  };
  const std::array starts{Shuffled(1, 500), Shuffled(2, 500)};
  Tape tape = TapeOf({Then(in(2, starts[0]), in(0, Shuffled(3, 2000))),
                      Then(in(2, starts[1]), in(1, Shuffled(4, 2000)))});
  tape.names = {kReplayArray, {kReplayArray.bytes, 1}, kSharedArray};
  Run run(tape);
  CHECK(run.Play(in(2, starts[0]), 31) + run.Play(in(2, starts[1]), 32) < 20);
  CHECK(run.Play(in(1, Shuffled(3, 2000)), 31) < 10);
  CHECK(run.Play(in(0, Shuffled(4, 2000)), 32) < 10);
}

TEST_CASE("random accesses are taken for a sweep once at most") {
  Run run(TapeOf({Sweeps(1)}));
  run.Play(Shuffled(GENERATE(1U, 2U, 3U), 1000));
  CHECK(run.local_pages() < 1000 + kReplayPages / 2);
}

TEST_CASE("a tape stops ranking victims while most misses are off it") {
  const Tape::Track walk = Shuffled(1, 3000, 0, kReplayArrayPages / 2);
  Run run(TapeOf({walk}));
  run.Play(std::span(walk).first(1000));
  CHECK(run.player().RanksVictims());
  run.Play(Shuffled(2, 1000, kReplayArrayPages / 2, kReplayArrayPages / 2), 2);
  CHECK_FALSE(run.player().RanksVictims());
  CHECK(run.Play(std::span(walk).subspan(1000)) == 0);
  CHECK(run.player().RanksVictims());
}

TEST_CASE("another program's tape fetches almost nothing, and leaves streams to the fallback") {
  Tape tape = TapeOf({Shuffled(1, 5000)});
  if (GENERATE(false, true)) tape.names[0].bytes += kMiB;
  Run run(tape);
  const Tape::Track walk = Shuffled(2, 500, 0, kReplayArrayPages / 2);
  run.Play(walk);
  CHECK(run.local_pages() < walk.size() * 11 / 10 + 2 * kChunkPages);
  CHECK(run.player().explained() < walk.size() / 20);
  const Tape::Track sweep = Sweeps(1);
  CHECK(run.Play(std::span(sweep).subspan(sweep.size() / 2)) < 20);
}

TEST_CASE("what the tape needs last, or never, leaves first") {
  const Tape::Track sweep = Sweeps(1);
  Run run(TapeOf({sweep}));
  run.Play(std::span(sweep).first(16));
  REQUIRE(run.player().RanksVictims());
  const auto rank = [&](size_t chunk) {
    return run.player().Rank(kBase.chunk_start() + chunk * kChunkPages);
  };
  CHECK(rank(17) < rank(40));
  CHECK(rank(40) < rank(60));
  CHECK(rank(60) < rank(8));
}

TEST_CASE("of a chunk that is used here and there, only those pages are needed") {
  const Tape::Track walk = Shuffled(1, 5000);
  Run run(TapeOf({walk}));
  run.Play(std::span(walk).first(2000));
  const auto is_needed = [&](size_t entry) {
    const PageNo page = kBase + walk[entry].offset;
    REQUIRE(run.player().NeedsPartOf(page.chunk_start()));
    return run.player().Needed(page.chunk_start())[page.index_in_chunk()];
  };
  CHECK(is_needed(1900));
  CHECK(is_needed(2010));
  CHECK_FALSE(is_needed(4000));
}

TEST_CASE("one page out of turn does not move the player on") {
  const Tape::Track walk = Shuffled(1, 5000);
  Run run(TapeOf({walk}));
  run.Play(std::span(walk).first(1000));
  std::span<const Tape::Entry> next = std::span(walk).subspan(1000);
  while (run.IsLocal(next.front())) next = next.subspan(1);
  const size_t fetched = run.local_pages();
  CHECK(run.Play(next.subspan(10, 1)) == 1);
  CHECK(run.local_pages() == fetched + 1);
  CHECK(run.Play(std::span(walk).subspan(1000)) == 0);
}

TEST_CASE("the player steps back to a thread that it has overtaken") {
  const Tape::Track walk = Shuffled(1, 5000);
  Tape tape = TapeOf({walk});
  tape.window_pages = 2048;
  Run run(tape);
  run.Play(std::span(walk).first(2000));
  run.EvictAll();
  CHECK(run.Play(std::span(walk).subspan(1000)) < 20);
}

TEST_CASE("one miss brings back a chunk's single pages that left while they were in use") {
  const Tape::Track walk = Shuffled(1, 2000, 0, 8 * kChunkPages);
  Run run(TapeOf({walk}));
  run.Play(std::span(walk).first(1000));
  run.EvictAll();
  // These are further back than the window, and in no order, so the player cannot step back.
  Tape::Track again(walk.begin() + 100, walk.begin() + 700);
  std::shuffle(again.begin(), again.end(), std::mt19937(2));
  CHECK(run.Play(again) <= 9);  // The array lies across nine chunks.
  CHECK(run.local_pages() < 1500);
}

TEST_CASE("strided passes after the tape's last sweep do not fetch its end again") {
  const Tape::Track sweep = Sweeps(1);
  Run run(TapeOf({sweep}));
  run.Play(sweep);
  run.EvictAll();
  const Tape::Track pass = Strided(1, 10, kReplayArrayPages / 10);
  run.Play(pass);
  CHECK(run.local_pages() < pass.size() + kChunkPages);
}

TEST_CASE("joining strides keeps every page and their order") {
  std::mt19937 random(GENERATE(1U, 2U, 3U));
  Tape::Track track;
  while (track.size() < 20'000) {
    const auto stride = static_cast<int32_t>(random() % 41) - 20;
    track = Then(std::move(track), Strided(10'000, stride, static_cast<int32_t>(random() % 300)));
  }
  Tape tape = TapeOf({track});
  JoinStrides(tape);
  CHECK(tape.tracks[0].size() < track.size() / 5);
  std::vector<int64_t> pages;
  for (const Tape::Entry& entry : tape.tracks[0]) {
    REQUIRE(std::abs(entry.stride * (entry.pages - 1)) < int{kChunkPages});
    for (size_t i = 0; i < entry.pages; ++i) pages.push_back(entry.At(kBase).page(i) - kBase);
  }
  CHECK(std::ranges::equal(pages, track, {}, {}, &Tape::Entry::offset));
}

TEST_CASE("the player follows strides in both directions, and fetches nothing between") {
  const Tape::Track walk = Then(Strided(0, 10, 3000), Strided(30'005, -10, 3000));
  Run run(TapeOf({walk}));
  CHECK(run.Play(walk) < 150);
  CHECK(run.local_pages() < walk.size() + 20);
}

TEST_CASE("the recent entries are the last ones that make up their pages") {
  const Tape::Track track = Then(Sweeps(1, 4 * kChunkPages), Shuffled(1, 100));
  playback::RecentEntries recent(64);
  recent.MoveTo(track, 50, 10);
  CHECK(recent.first() == 40);
  recent.MoveTo(track, 54, 50 + 2 * 64);
  CHECK(recent.first() == 2);
  recent.MoveTo(track, 104, 20);
  CHECK(recent.first() == 84);
  recent.MoveTo(track, 3, 1000);
  CHECK(recent.first() == 0);
}

}  // namespace
}  // namespace farmem
