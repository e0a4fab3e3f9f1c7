#include "simulator/simulator.h"

#include <catch2/catch.hpp>
#include <set>

#include "made_tapes.h"
#include "reuse_patterns.h"

namespace farmem {
namespace {

Simulator::Result Simulate(const Simulator& simulator, std::string_view name,
                           size_t local_pages = kReplayPages) {
  return simulator.Run(*MakePolicy(name, local_pages).value());
}

TEST_CASE("a simulated sweep misses every page without a prefetcher, and few with one") {
  const Simulator simulator = Simulator::Make(TapeOf({Sweeps(3)}), kReplayPages).value();
  const Simulator::Result none = Simulate(simulator, "none");
  CHECK(none.misses >= 2 * (kReplayArrayPages - kReplayPages));
  CHECK(none.misses <= 2 * kReplayArrayPages);
  CHECK(none.prefetched == 0);
  const double miss =
      Simulator::kFaultMicros + Simulator::kLatencyMicros + Simulator::kSinglePageMicros;
  CHECK(none.seconds * 1e6 == Approx(3 * kReplayArrayPages * Simulator::kTouchMicros +
                                     static_cast<double>(none.misses) * miss +
                                     Simulator::kFaultMicros * kReplayArrayPages / kChunkPages));

  const Simulator::Result readahead = Simulate(simulator, "readahead");
  CHECK(readahead.misses == Approx(readahead.fetched() / 8).epsilon(0.08));
  CHECK(readahead.used == readahead.prefetched);
  CHECK(readahead.late > 0);

  const Simulator::Result automatic = Simulate(simulator, "auto");
  CHECK(automatic.misses < 40);
  CHECK(automatic.seconds < readahead.seconds / 3);
  // These keep part of a loop in RAM, which the oldest-first order cannot.
  for (const Simulator::Result& result :
       {automatic, simulator.RunTape(), Simulate(simulator, "trend")})
    CHECK(result.fetched() < 2 * kReplayArrayPages * 92 / 100);
}

TEST_CASE("only the tape predicts a simulated walk, and nothing beats the optimum") {
  const Simulator simulator =
      Simulator::Make(TapeOf({Then(Sweeps(1), Shuffled(1, 20'000))}), kReplayPages).value();
  const uint64_t fewest = simulator.FewestFetches();
  for (const std::string_view name : PolicyNames()) {
    CAPTURE(name);
    const Simulator::Result result = Simulate(simulator, name);
    CHECK(result.misses > 10'000);
    CHECK(result.fetched() >= fewest);
  }
  const Simulator::Result tape = simulator.RunTape();
  CHECK(tape.misses < 200);
  CHECK(tape.fetched() >= fewest);
}

TEST_CASE("eager eviction spares pages that are used again") {
  constexpr size_t kHotPages = kReplayPages / 4;
  const Simulator simulator =
      Simulator::Make(TapeOf({Then(Sweeps(1), Sweeps(20, kHotPages))}), kReplayPages).value();
  CHECK(Simulate(simulator, "trend").fetched() < 4 * kHotPages);
}

TEST_CASE("on plain patterns of reuse, auto fetches about what LRU would, and as foreseen") {
  constexpr size_t kPages = 256 * kMiB / kPageSize;
  constexpr size_t kBudget = 52 * kMiB / kPageSize;
  const std::string_view pattern = GENERATE(from_range(bench::kReusePatterns));
  CAPTURE(pattern);
  bench::Reuse reuse(kPages, kBudget);
  const bench::Pages reads = reuse.Make(pattern);
  Tape tape = TapeOf({Sweeps(1, kPages)});
  tape.names[0].bytes = kPages * kPageSize;
  for (const uint32_t page : reads) tape.tracks[0].push_back({0, static_cast<int32_t>(page), 1});

  const auto lru = static_cast<double>(reuse.MissesOfLru(reads));
  const Simulator::Result result =
      Simulate(Simulator::Make(tape, kBudget).value(), "auto", kBudget);
  const double most = pattern == "loop" ? 0.55 : pattern == "moving" ? 1.5 : 1.2;
  CHECK(static_cast<double>(result.fetched()) / lru <= most);
  if (pattern == "records" || pattern == "merge" || pattern == "scan")
    CHECK(static_cast<double>(result.misses) / lru < 0.15);

  const Simulator::Result doubled =
      Simulate(Simulator::Make(std::move(tape), 2 * kBudget).value(), "auto", 2 * kBudget);
  CHECK(result.curve.PagesAt(2 * kBudget * kPageSize) == Approx(doubled.fetched()).epsilon(0.3));
  // Misses that crowd into a chunk for a moment do not show that the rest of it is worth having.
  if (pattern == "hot" || pattern == "moving") CHECK(doubled.prefetched < doubled.misses / 5);
}

TEST_CASE("nothing is fetched when all of it fits beside the headroom") {
  const Simulator simulator =
      Simulator::Make(TapeOf({Sweeps(3, kReplayPages * 7 / 8)}), kReplayPages).value();
  CHECK(Simulate(simulator, "auto").fetched() == 0);
  CHECK(simulator.FewestFetches() == 0);
}

TEST_CASE("the optimum is what evicting the page needed last would fetch") {
  constexpr size_t kFrames = 2 * kChunkPages;
  std::mt19937 random(GENERATE(1U, 2U));
  Tape::Track track(20'000);
  for (Tape::Entry& entry : track)
    entry = {0, static_cast<int32_t>(random() % (1 + random() % 4000)), 1};

  std::vector<size_t> next_use(track.size());
  std::map<int32_t, size_t> seen;
  for (size_t i = track.size(); i-- > 0;) {
    const auto it = seen.try_emplace(track[i].offset, track.size() + i).first;
    next_use[i] = std::exchange(it->second, i);
  }
  std::set<size_t> local;  // Pages, by their next use.
  size_t absent = 0;
  for (size_t i = 0; i < track.size(); ++i) {
    absent += 1 - local.erase(i);
    if (local.size() == kFrames) local.erase(std::prev(local.end()));
    local.insert(next_use[i]);
  }
  CHECK(absent > seen.size());
  CHECK(Simulator::Make(TapeOf({track}), kFrames).value().FewestFetches() == absent - seen.size());
}

TEST_CASE("a tape too wide to simulate is refused") {
  Tape tape = TapeOf({Sweeps(1, (Simulator::kMostChunks + 1) * kChunkPages)});
  tape.names[0].bytes = 1024 * kGiB;
  CHECK_FALSE(Simulator::Make(tape, kReplayPages).ok());
}

}  // namespace
}  // namespace farmem
