// How a cluster keeps its copies, over made-up servers.
#include <cerrno>
#include <cstring>
#include <random>
#include <set>
#include <thread>

#include "fleet.h"

namespace farmem::testing {
namespace {

using namespace std::chrono_literals;

// The server that a read of the pages goes to.
FakeServer& ReadFrom(Fleet& fleet, SlabId slab) {
  for (FakeServer& server : fleet.servers) server.With([](FakeServer& it) { it.pages_read = 0; });
  Read(*fleet.reader, slab, 0, 1);
  return *std::ranges::find_if(fleet.servers, [](FakeServer& server) {
    return server.With([](FakeServer& it) { return it.pages_read > 0; });
  });
}

TEST_CASE("a completed write is on as many servers as there are replicas") {
  const size_t replicas = GENERATE(1U, 2U, 4U);
  Fleet fleet(5, replicas);
  fleet.Open();
  CHECK(fleet.reader->copies() == replicas);
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    Write(*fleet.writer, Must(fleet.store->Allocate()), 7, Pages(3, seed));
    CHECK(fleet.Holders(7, Pages(3, seed)).size() == replicas);
  }
}

TEST_CASE("misses keep to one of the servers that have every page") {
  Fleet fleet(2, 2);
  fleet.Open();
  std::set<FakeServer*> asked;
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    const SlabId slab = Must(fleet.store->Allocate());
    Write(*fleet.writer, slab, 0, Pages(1, seed));
    asked.insert(&ReadFrom(fleet, slab));
  }
  CHECK(asked.size() == 1);
}

TEST_CASE("each attempt reads another copy") {
  Fleet fleet(3, 3);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  Write(*fleet.writer, slab, 0, Pages(1, 1));
  uint8_t mark = 0;
  for (FakeServer& server : fleet.servers) {
    server.With([&](FakeServer& it) { it.all[0].lock()->pages[0][0] = std::byte{++mark}; });
  }
  std::set<std::byte> seen;
  for (uint8_t attempt = 0; attempt < 3; ++attempt) {
    const Pages page(1);
    fleet.reader->Push({Direction::kRead, slab, 0, 1, page.at(), 0, attempt});
    REQUIRE(Await(*fleet.reader, 1)[0].error == 0);
    seen.insert(*page.at());
  }
  CHECK(seen.size() == 3);
}

TEST_CASE("a stalled read moves on, and the server never touches its buffer again") {
  Fleet fleet(2, 2);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  Write(*fleet.writer, slab, 0, Pages(4, 1));
  FakeServer& first = ReadFrom(fleet, slab);
  first.Silence(true);
  const Pages buffer(4);
  REQUIRE(Move(*fleet.reader, Direction::kRead, slab, 0, buffer) == 0);
  CHECK(buffer == Pages(4, 1));

  std::memset(buffer.at(), 0, 4 * kPageSize);
  first.Silence(false);
  REQUIRE(Eventually([&] { return &ReadFrom(fleet, slab) == &first; }));
  CHECK(buffer == Pages(4));
}

TEST_CASE("a server that missed writes is not read until it has them") {
  Fleet fleet(2, 2);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  Write(*fleet.writer, slab, 0, Pages(500, 1));
  FakeServer& first = ReadFrom(fleet, slab);
  first.Silence(true);
  Write(*fleet.writer, slab, 0, Pages(8, 2));  // This one is given up, and arrives later.
  Write(*fleet.writer, slab, 0, Pages(8, 3));
  first.Silence(false);
  REQUIRE(Eventually([&] {
    CHECK(Read(*fleet.reader, slab, 0, 8) == Pages(8, 3));
    return first.Holds(0, Pages(8, 3)) && first.slabs() == 1;
  }));
  first.DeliverLateWrites();
  CHECK(fleet.Holders(0, Pages(8, 3)).size() == 2);
}

TEST_CASE("a read takes each page from a copy that has it") {
  Fleet fleet(2, 2);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  const Pages pages(4, 1);
  for (uint32_t page = 0; page < pages.count(); ++page) {
    for (size_t i = 0; i < 2; ++i) {
      fleet.servers[i].With([&](FakeServer& it) { it.refuses_writes = page % 2 == i; });
    }
    fleet.writer->Push({Direction::kWrite, slab, page, 1, pages.at(page), 0});
    REQUIRE(Await(*fleet.writer, 1)[0].error == 0);
  }
  CHECK(Read(*fleet.reader, slab, 0, 4) == pages);
}

TEST_CASE("a write that no copy has room for says so") {
  Fleet fleet(2, 2);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  for (const bool full : {true, false}) {
    for (FakeServer& it : fleet.servers) it.With([&](FakeServer&) { it.refuses_writes = full; });
    CHECK(Move(*fleet.writer, Direction::kWrite, slab, 0, Pages(1, 1)) == (full ? ENOSPC : 0));
  }
}

TEST_CASE("the only copy is waited for, and a read fails only after the timeout") {
  Fleet fleet(2, 1, 2s);
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  Write(*fleet.writer, slab, 0, Pages(2, 1));
  FakeServer& only = *fleet.Holders(0, Pages(2, 1)).at(0);
  only.Kill();
  only.Start();
  const Clock::time_point start = Clock::now();
  CHECK(Move(*fleet.reader, Direction::kRead, slab, 0, Pages(2)) == ETIMEDOUT);
  CHECK(Clock::now() - start >= 2s);
}

TEST_CASE("when all servers fall silent for a while, nothing is lost") {
  Fleet fleet(2, GENERATE(1U, 2U));
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  Write(*fleet.writer, slab, 0, Pages(2, 1));
  for (FakeServer& server : fleet.servers) server.Silence(true);
  const std::jthread healer([&] {
    std::this_thread::sleep_for(900ms);
    for (FakeServer& server : fleet.servers) server.Silence(false);
  });
  Write(*fleet.writer, slab, 2, Pages(2, 2));
  CHECK(Read(*fleet.reader, slab, 0, 2) == Pages(2, 1));
  CHECK(Read(*fleet.reader, slab, 2, 2) == Pages(2, 2));
}

TEST_CASE("a draining server is emptied and left") {
  const auto [count, replicas] = GENERATE(table<size_t, size_t>({{2, 1}, {3, 2}, {2, 2}}));
  Fleet fleet(count, replicas);
  fleet.Open();
  std::vector<SlabId> slabs;
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    Write(*fleet.writer, slabs.emplace_back(Must(fleet.store->Allocate())), 9, Pages(300, seed));
  }
  FakeServer& leaving = *fleet.Holders(9, Pages(300, 1)).at(0);
  leaving.With([](FakeServer& it) { it.draining = true; });
  REQUIRE(Eventually([&] { return leaving.With([](FakeServer& it) { return it.clients == 0; }); }));
  leaving.Kill();
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    CHECK(fleet.Holders(9, Pages(300, seed)).size() == std::min(replicas, count - 1));
    CHECK(Read(*fleet.reader, slabs[seed - 1], 9, 300) == Pages(300, seed));
  }
}

TEST_CASE("full servers are passed over, and missing copies are made when there is room") {
  Fleet fleet(2, 2);
  fleet.servers[0].capacity = 1;
  fleet.servers[1].capacity = 2;
  fleet.Open();
  const SlabId first = Must(fleet.store->Allocate());
  CHECK(fleet.store->nearly_full());
  const SlabId second = Must(fleet.store->Allocate());
  Write(*fleet.writer, second, 0, Pages(2, 1));
  CHECK(fleet.Holders(0, Pages(2, 1)).size() == 1);
  CHECK(absl::IsResourceExhausted(fleet.store->Allocate().status()));
  REQUIRE(fleet.store->Free(first).ok());
  fleet.AwaitHolders(0, Pages(2, 1), 2);
}

TEST_CASE("a server that is down at the start is used when it comes") {
  Fleet fleet(2, 2);
  const bool silent = GENERATE(false, true);
  silent ? fleet.servers[0].Silence(true) : fleet.servers[0].Kill();
  fleet.Open();
  Write(*fleet.writer, Must(fleet.store->Allocate()), 0, Pages(2, 1));
  silent ? fleet.servers[0].Silence(false) : fleet.servers[0].Start();
  fleet.AwaitHolders(0, Pages(2, 1), 2);
}

TEST_CASE("with every server down, opening fails and says why") {
  Fleet fleet(2, 2);
  for (FakeServer& server : fleet.servers) server.Kill();
  CHECK_THAT(fleet.TryOpen().ToString(), Catch::Contains("cannot reach the fake"));
}

TEST_CASE("a gather goes to servers that can do it") {
  Fleet fleet(2, 2);
  fleet.servers[GENERATE(0U, 1U)].offloads = false;
  fleet.Open();
  const SlabId slab = Must(fleet.store->Allocate());
  const Pages pages(2, 1);
  Write(*fleet.writer, slab, 0, pages);
  std::array<std::byte, 8> field{};
  const Stripe stripe = {slab, kPageSize, 8, 1};
  absl::Status status = fleet.store->Gather({&stripe, 1}, 8, field.data());
  CHECK_FALSE(absl::IsUnimplemented(status));
  if (!status.ok()) status = fleet.store->Gather({&stripe, 1}, 8, field.data());
  CHECK(status.ok());
  CHECK(std::memcmp(field.data(), pages.at(1), 8) == 0);
}

TEST_CASE("rebuilding keeps up with writes, through one loss after another") {
  constexpr uint32_t kAreas = 24;
  constexpr uint32_t kAreaPages = 40;
  Fleet fleet(3, 2);
  fleet.Open();
  const std::array slabs = {Must(fleet.store->Allocate()), Must(fleet.store->Allocate())};
  const auto first_page = [](uint32_t area) { return area / 2 * kAreaPages; };
  std::mt19937 random(GENERATE(1U, 2U));
  std::array<uint64_t, kAreas> seeds{};
  uint64_t next_seed = 0;
  const auto rewrite = [&](uint32_t area) {
    seeds[area] = ++next_seed;
    Write(*fleet.writer, slabs[area % 2], first_page(area), Pages(kAreaPages, seeds[area]));
  };
  const auto is_complete = [&] {
    for (uint32_t area = 0; area < kAreas; ++area) {
      if (fleet.Holders(first_page(area), Pages(kAreaPages, seeds[area])).size() != 2) return false;
    }
    return true;
  };
  for (uint32_t area = 0; area < kAreas; ++area) rewrite(area);

  for (int loss = 0; loss < 8; ++loss) {
    const std::vector holders = fleet.Holders(0, Pages(kAreaPages, seeds[0]));
    FakeServer& victim = *holders.at(random() % holders.size());
    victim.Kill();
    victim.Start();
    for (const auto end = Clock::now() + 100ms; Clock::now() < end;) {
      rewrite(static_cast<uint32_t>(random() % kAreas));
      const auto area = static_cast<uint32_t>(random() % kAreas);
      REQUIRE(Read(*fleet.reader, slabs[area % 2], first_page(area), kAreaPages) ==
              Pages(kAreaPages, seeds[area]));
    }
    REQUIRE(Eventually(is_complete));
  }
}

}  // namespace
}  // namespace farmem::testing
