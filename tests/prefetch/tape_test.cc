// Making, storing and naming what is on a tape.

#include <sys/mman.h>

#include <catch2/catch.hpp>
#include <tuple>

#include "base/fd.h"
#include "prefetch/tape/tracer.h"
#include "prefetch/tape/writer.h"

namespace farmem {
namespace {

constexpr AllocationName kBig{64 * kMiB, 0};
constexpr AllocationName kSmall{kMiB + 1, 2};
constexpr PageNo kTapeBase(uint64_t{1} << 30);

using Entries = std::vector<std::tuple<uint32_t, int32_t, uint32_t>>;

Entries EntriesOf(const Tape::Track& track) {
  Entries entries;
  for (const Tape::Entry& entry : track)
    entries.emplace_back(entry.name, entry.offset, entry.pages);
  return entries;
}

std::string Record(const std::vector<TraceEvent>& events, bool with_gap = false) {
  const Fd file(memfd_create("tape", MFD_CLOEXEC));
  TapeWriter writer(file.get(), "sample\x1b[2J\xff", 6144);
  for (const TraceEvent& event : events) writer.Add(event);
  if (with_gap) writer.NoteGap();
  REQUIRE(writer.Finish().ok());
  std::string bytes(static_cast<size_t>(lseek(file.get(), 0, SEEK_END)), '\0');
  REQUIRE(pread(file.get(), bytes.data(), bytes.size(), 0) == std::ssize(bytes));
  return bytes;
}

absl::StatusOr<Tape> Read(const std::string& bytes) {
  const Fd file(memfd_create("tape", MFD_CLOEXEC));
  REQUIRE(pwrite(file.get(), bytes.data(), bytes.size(), 0) == std::ssize(bytes));
  return ReadTape(file.get(), "my.tape");
}

std::string Refusal(const std::string& bytes) {
  return std::string(Read(bytes).status().message());
}

std::string Sample() {
  return Record({{71, kBig, -5, 512},
                 {9, kSmall, 200, 1},
                 {71, kBig, 9000, 16},
                 {71, kSmall, 3, 1},
                 {9, kBig, 507, 512}});
}

void CheckIsSample(const absl::StatusOr<Tape>& tape) {
  REQUIRE(tape.ok());
  CHECK(tape->program == "sample\x1b[2J\xff");
  CHECK(tape->window_pages == 6144);
  CHECK_FALSE(tape->cut_short);
  CHECK(tape->names == std::vector{kBig, kSmall});
  REQUIRE(tape->tracks.size() == 2);
  CHECK(EntriesOf(tape->tracks[0]) == Entries{{0, -5, 512}, {0, 9000, 16}, {1, 3, 1}});
  CHECK(EntriesOf(tape->tracks[1]) == Entries{{1, 200, 1}, {0, 507, 512}});
}

TEST_CASE("a tape reads back as it was written") {
  CheckIsSample(Read(Sample()));
  CHECK(Read(Record({})).value().tracks.empty());
  CHECK(Read(Record({}, true)).value().cut_short);
}

TEST_CASE("each entry has the window that it was recorded with") {
  const Fd file(memfd_create("tape", MFD_CLOEXEC));
  TapeWriter writer(file.get(), "", 4096);
  writer.Add({1, kBig, 0, 1});
  writer.SetWindow(8192);
  writer.Add({1, kBig, 9000, 1});
  REQUIRE((writer.Finish().ok() && lseek(file.get(), 0, SEEK_SET) == 0));
  const Tape tape = ReadTape(file.get(), "my.tape").value();
  CHECK(tape.WindowAt(tape.tracks.at(0).at(0)) == 4096);
  CHECK(tape.WindowAt(tape.tracks.at(0).at(1)) == 8192);
}

TEST_CASE("a tape of version 1 can still be read") { CheckIsSample(ReadTape(SAMPLE_TAPE)); }

TEST_CASE("a tape longer than the buffers reads back") {
  std::vector<TraceEvent> events;
  Entries expected;
  for (uint32_t i = 0, random = 1; i < 30'000; ++i, random = random * 1664525 + 1013904223) {
    events.push_back({1, {64 * kGiB, 0}, static_cast<int32_t>(random >> 8), 1});
    expected.emplace_back(0, events.back().offset, 1);
  }
  const std::string bytes = Record(events);
  CHECK(bytes.size() > 64 * kKiB);
  CHECK((EntriesOf(Read(bytes).value().tracks.at(0)) == expected));
}

TEST_CASE("a damaged tape is refused by name") {
  const std::string whole = Sample();
  for (size_t at = 0; at < whole.size(); ++at) {
    CAPTURE(at);
    CHECK_THAT(Refusal(whole.substr(0, at)), Catch::Contains("'my.tape' is truncated") ||
                                                 Catch::Contains("'my.tape' is not a tape"));
    std::string flipped = whole;
    flipped[at] = static_cast<char>(~whole[at]);
    CHECK_THAT(Refusal(flipped), Catch::Contains("'my.tape'"));
    // A few bits of zstd's framing mean nothing.
    for (int bit = 0; bit < 8; ++bit) {
      flipped[at] = static_cast<char>(whole[at] ^ (1 << bit));
      if (const absl::StatusOr<Tape> tape = Read(flipped); tape.ok()) CheckIsSample(tape);
    }
  }
  CHECK_THAT(Refusal(whole + "x"), Catch::Contains("'my.tape' is corrupt"));
}

TEST_CASE("a newer or missing tape is refused by name") {
  std::string bytes = Sample();
  bytes[8] = Tape::kVersion + 1;
  CHECK_THAT(Refusal(bytes), Catch::Contains("'my.tape' has the newer format"));
  CHECK_THAT(std::string(ReadTape(SAMPLE_TAPE ".absent").status().message()),
             Catch::Contains(".absent': No such file"));
}

TEST_CASE("a writer reports a file that it cannot write") {
  CHECK_FALSE(TapeWriter(-1, "program", 1).Finish().ok());
}

TEST_CASE("the writer makes many single pages of a chunk one dense entry, where the first was") {
  const int32_t singles = GENERATE(20, 200);
  std::vector<TraceEvent> events{{1, kBig, 5000, 1}};
  for (int32_t i = 0; i < singles; ++i) {
    events.push_back({1, kBig, 1024 + i * 37 % 512, 1});
    if (i == 3) events.push_back({1, kBig, 7000, 1});
  }
  const Entries entries = EntriesOf(Read(Record(events)).value().tracks.at(0));
  if (singles == 20) {
    CHECK(entries.size() == events.size());
  } else {
    CHECK(entries == Entries{{0, 5000, 1}, {0, 1024, 512}, {0, 7000, 1}});
  }
}

TEST_CASE("the writer finds the dense chunks of interleaved streams, to their last pages") {
  const int32_t streams = GENERATE(range(2, 16));
  std::vector<TraceEvent> events;
  events.reserve(16 * kChunkPages);
  for (int32_t i = 0; i < streams * 512; ++i)
    events.push_back({1, kBig, i % streams * 1024 + i / streams, 1});
  const Tape tape = Read(Record(events)).value();
  CHECK(std::ranges::all_of(tape.tracks.at(0), &Tape::Entry::dense));
}

TEST_CASE("a dense stretch does not swallow its chunk's pages for ever") {
  std::vector<TraceEvent> events;
  events.reserve(5000);
  for (int32_t i = 0; i < 5000; ++i) events.push_back({1, kBig, 1024 + i * 37 % 512, 1});
  CHECK(EntriesOf(Read(Record(events)).value().tracks.at(0)) == Entries(4, {0, 1024, 512}));
}

TEST_CASE("a sweep that follows a scatter does not take the place of its pages") {
  const Tape tape = Read(Record({{1, kBig, 600, 1, true}, {1, kBig, 512, 512}})).value();
  CHECK(EntriesOf(tape.tracks.at(0)) == Entries{{0, 600, 1}, {0, 512, 512}});
}

TEST_CASE("a dense entry absorbs the single pages of its own thread only") {
  const Tape tape =
      Read(Record({{1, kBig, 600, 1}, {2, kBig, 601, 1}, {1, kBig, 507, 512}})).value();
  CHECK(EntriesOf(tape.tracks.at(0)) == Entries{{0, 507, 512}});
  CHECK(EntriesOf(tape.tracks.at(1)) == Entries{{0, 601, 1}});
}

TEST_CASE("names hold when the bases move, and other allocations come between") {
  Allocations recorded;
  recorded.Add(kTapeBase, kMiB);
  recorded.Add(kTapeBase + 1000, kMiB);
  Allocations followed;
  followed.Add(kTapeBase + 7777, kMiB);
  followed.Add(kTapeBase, 3 * kMiB);
  const AllocationName second = recorded.Holding(kTapeBase + 1255)->name;
  CHECK(followed.BaseOf(second) == std::nullopt);
  followed.Add(kTapeBase + -5000, kMiB);
  CHECK(followed.BaseOf(second) == kTapeBase + -5000);
  CHECK(recorded.Holding(kTapeBase + 1256) == nullptr);
}

TEST_CASE("a later allocation hides what it overlaps, unless it is small") {
  Allocations allocations;
  allocations.Add(kTapeBase, 64 * kMiB);
  allocations.Add(kTapeBase + 1000, kMiB);
  allocations.Add(kTapeBase + 2000, Allocations::kSmallest - 1);
  for (const int page : {999, 1256, 2000})
    CHECK(allocations.Holding(kTapeBase + page)->name == kBig);
  for (const int page : {1000, 1255})
    CHECK(allocations.Holding(kTapeBase + page)->base == kTapeBase + 1000);
}

TEST_CASE("the tracer takes a chunk whole once it proves dense, and skips unnamed pages") {
  Allocations allocations;
  allocations.Add(kTapeBase + 5, kBig.bytes);
  Tracer tracer(allocations);
  PrefetchList list;
  for (const int page : {0, 3000, 9000, 512, 513, 514}) {
    tracer.OnAccess({Access::Kind::kMiss, kTapeBase + page, 1}, list);
  }
  CHECK(list.requests().empty());
  tracer.OnAccess({Access::Kind::kMiss, kTapeBase + 515, 1}, list);
  REQUIRE(list.requests().size() == 1);
  CHECK(list.requests()[0].whole_chunk());
  std::vector<TraceEvent> events;
  CHECK(tracer.TakeEvents(events));
  CHECK(EntriesOf(Read(Record(events)).value().tracks.at(0)) ==
        Entries{{0, 2995, 1}, {0, 8995, 1}, {0, 507, 512}});
}

TEST_CASE("the tracer takes no chunk whole for a wide stride, nor one that cannot come whole") {
  const auto [stride, scattered, whole] =
      GENERATE(table<int, bool, bool>({{4, false, true}, {5, false, false}, {1, true, false}}));
  Allocations allocations;
  allocations.Add(kTapeBase, kBig.bytes);
  Tracer tracer(allocations);
  PrefetchList list;
  for (int page = 0; page < 40 * stride; page += stride)
    tracer.OnAccess({Access::Kind::kMiss, kTapeBase + page, 1, false, scattered}, list);
  CHECK(list.requests().empty() != whole);
}

TEST_CASE("wide strides make a chunk dense once their passes have filled enough of it") {
  Allocations allocations;
  allocations.Add(kTapeBase, kBig.bytes);
  Tracer tracer(allocations);
  const auto misses_until_whole = [&](PageNo chunk) {
    PrefetchList list;
    int64_t misses = 0;
    for (; list.requests().empty() && misses < 512; ++misses)
      tracer.OnAccess({Access::Kind::kMiss, chunk + misses % 128 * 8 + misses / 128, 1}, list);
    return misses;
  };
  CHECK(misses_until_whole(kTapeBase) > 128 + 16);
  CHECK(misses_until_whole(kTapeBase + 2048) == 4);
}

}  // namespace
}  // namespace farmem
