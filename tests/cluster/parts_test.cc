// The cluster's pure parts.
#include <bitset>
#include <catch2/catch.hpp>
#include <random>

#include "transport/cluster/cluster.h"
#include "transport/cluster/placement.h"
#include "transport/cluster/ticket.h"

namespace farmem::cluster {
namespace {

PageRun RandomRun(std::mt19937& random) {
  const size_t first = random() % kSlabPages;
  return {first, std::min(first + random() % 300, kSlabPages)};
}

TEST_CASE("a set of pages agrees with a bitset") {
  std::mt19937 random(1);
  SlabPageSet bits;
  std::bitset<kSlabPages> model;
  for (int step = 0; step < 2000; ++step) {
    const PageRun run = RandomRun(random);
    const bool add = random() % 2 == 0;
    add ? bits.AddRun(run) : bits.RemoveRun(run);
    for (size_t page = run.first; page < run.end; ++page) model[page] = add;

    const PageRun asked = RandomRun(random);
    const auto first = [&](bool value) {
      size_t page = asked.first;
      while (page < asked.end && model[page] != value) ++page;
      return page;
    };
    REQUIRE(bits.FirstIn(asked) == first(true));
    REQUIRE(bits.FirstNotIn(asked) == first(false));
  }
}

TEST_CASE("two choices fill servers of unequal sizes to the same share") {
  std::mt19937_64 random(1);
  std::vector<Load> loads(16);
  for (int slab = 0; slab < 4000; ++slab) {
    const size_t chosen = PickOfTwo(loads, random());
    loads[chosen].share = static_cast<double>(++loads[chosen].own) / (chosen % 2 == 0 ? 400 : 600);
  }
  for (const Load& load : loads) CHECK(load.share == Approx(0.5).margin(0.03));
}

TEST_CASE("a store that cannot tell its load gets its part, not everything") {
  std::mt19937_64 random(1);
  std::vector<Load> loads = {{.share = 0.5}, {}};
  for (int slab = 0; slab < 100; ++slab) ++loads[PickOfTwo(loads, random())].own;
  CHECK(loads[0].own == 50);
}

TEST_CASE("a ticket comes back whole, and no part of one is taken for it") {
  std::mt19937 random(1);
  SlabShare slab{SlabId{7}, {}, {{3, SlabId{9}, {}}}};
  for (int i = 0; i < 5; ++i) slab.written.AddRun(RandomRun(random));
  slab.copies[0].missing.AddRun(RandomRun(random));
  std::string ticket = EncodeSessions(std::vector<SessionShare>{{3, true, "abc"}});
  AppendSlab(slab, ticket);

  std::vector<SessionShare> sessions;
  SlabShare read;
  for (size_t size = 0; size <= ticket.size(); ++size) {
    std::string_view rest(ticket.data(), size);
    REQUIRE((DecodeSessions(rest, sessions) && DecodeSlab(rest, read)) == (size == ticket.size()));
  }
  CHECK((sessions.at(0).retired && sessions[0].ticket == "abc" && read.id == slab.id));
  CHECK((read.written == slab.written && read.copies.at(0).missing == slab.copies[0].missing));
}

TEST_CASE("a list that cannot work is refused") {
  const auto complaint = [](const std::string& url, size_t replicas) {
    return std::string(CheckCluster({.url = url, .replicas = replicas}).message());
  };
  CHECK_THAT(complaint("tcp://a", 2), Catch::Contains("a store for each copy"));
  CHECK_THAT(complaint("tcp://a,tcp://b,tcp://a", 0), Catch::Contains("twice"));
  std::string many = "tcp://a";
  for (int i = 1; i < 64; ++i) many += ",tcp://" + std::to_string(i);
  CHECK(complaint(many, 4).empty());
  CHECK_THAT(complaint(many + ",tcp://b", 0), Catch::Contains("at most 64"));
}

}  // namespace
}  // namespace farmem::cluster
