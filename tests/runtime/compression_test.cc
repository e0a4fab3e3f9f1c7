// The compressed tiers and their policy, each by itself.
#include <catch2/catch.hpp>
#include <cstring>
#include <map>
#include <random>

#include "base/raw.h"
#include "runtime/pages/page_table.h"
#include "runtime/policy/compression.h"
#include "runtime/tiers/block.h"
#include "runtime/tiers/tiers.h"

namespace farmem {
namespace {

using PageBytes = std::array<std::byte, kPageSize>;

PageBytes PageWithNoise(size_t noise, uint64_t seed) {
  std::mt19937_64 random(seed);
  PageBytes page{};
  for (size_t i = 0; i < noise; ++i) page[i] = static_cast<std::byte>(random());
  return page;
}

TEST_CASE("a page comes back from each codec, and one that does not shrink enough is refused") {
  const Codec codec = GENERATE(Codec::kLz4, Codec::kZstd);
  const auto compressor = std::make_unique<Compressor>();
  const auto decompressor = std::make_unique<Decompressor>();
  CompressedPage compressed;
  const PageBytes page = PageWithNoise(1000, 1);
  CHECK_FALSE(compressor->Compress(codec, page.data(), 1000, compressed));
  CHECK_FALSE(
      compressor->Compress(codec, PageWithNoise(kPageSize, 1).data(), kPageSize, compressed));
  REQUIRE(compressor->Compress(codec, page.data(), 1100, compressed));
  PageBytes back;
  REQUIRE(decompressor->Decompress(compressed, back.data()));
  CHECK(back == page);
  --compressed.size;
  CHECK_FALSE(decompressor->Decompress(compressed, back.data()));
}

TEST_CASE(
    "the compressed tier keeps every record, and wastes a bounded amount whatever is dropped") {
  constexpr size_t kChunks = 4;
  PageTable table;
  REQUIRE(table.Cover(PageRange::Of(PageNo(0), kChunks * kChunkPages)));
  Tiers tiers;
  CompressedTier& tier = tiers.compressed();
  std::map<PageNo, std::pair<size_t, uint64_t>> held;  // Sizes and seeds.
  std::mt19937 random(1);
  size_t bytes = 0;
  for (uint64_t step = 0; step < 20'000; ++step) {
    const PageNo page(random() % (kChunks * kChunkPages));
    Chunk& chunk = table.Use(page);
    const size_t i = page.index_in_chunk();
    CompressedPage record;
    if (const auto found = held.extract(page)) {
      const auto [size, seed] = found.mapped();
      tier.Read(chunk.entries()[i], record);
      REQUIRE((record.size == size &&
               std::memcmp(record.bytes.data(), PageWithNoise(size, seed).data(), size) == 0));
      tiers.Drop(chunk, PageSet::Only(i));
      bytes -= size;
    } else {
      // The sizes change from time to time, so the places that are freed fit no new record.
      record.size = 1 + (step / 2000 * 700 + random() % 300) % CompressedPage::kLargest;
      std::memcpy(record.bytes.data(), PageWithNoise(record.size, step).data(), record.size);
      if (tier.pool().unused_pages() == 0)
        tier.pool().AddSegment(PagePool::MapSegment(tier.pool().segments()));
      chunk.Adopt(PageSet::Only(i));
      chunk.Claim(PageSet::Only(i));
      tier.Put(chunk, i, record, 0);
      chunk.Depart(PageSet::Only(i));
      held[page] = {record.size, step};
      bytes += record.size;
    }
    const size_t used = tier.pool().pages() - tier.pool().spare_pages();
    REQUIRE(used <= (bytes + 80 * held.size()) / (kPageSize - 64) + 48);
  }
  for (Chunk& chunk : table.In(PageTable::kEverything)) tiers.Drop(chunk, PageSet::All());
  CHECK(tier.pool().pages() == tier.pool().spare_pages());
  CHECK(tier.chunks().size() == 0);
}

// Copies at once from slots in memory.
class Blocks final : public Queue {
 public:
  std::byte* At(size_t slot) { return slots_[slot].data(); }
  void Push(const Transfer& transfer) override {
    for (size_t i = 0; i < transfer.pages; ++i)
      std::memcpy(transfer.buffer + i * kPageSize, At(transfer.first_page + i), kPageSize);
  }
  size_t Reap(std::span<Completion>) override { return 0; }
  void Wait(std::span<const int>, Duration) override {}

 private:
  std::map<size_t, PageBytes> slots_;
};

TEST_CASE("pages are unpacked in place however their blocks are mixed, and touch no other page") {
  const size_t mixed = GENERATE(1U, 3U, 40U);
  std::mt19937 random(2);
  const auto compressor = std::make_unique<Compressor>();
  Blocks store;
  std::vector<std::pair<BlockWriter, size_t>> open(mixed);
  std::array<PageEntry, kChunkPages> entries{};
  PageSet wanted;
  size_t blocks = 0;
  for (size_t i = 0; i < kChunkPages; ++i) {
    CompressedPage page;
    REQUIRE(compressor->Compress(Codec(i % 2), PageWithNoise(i * 3, i).data(), kPageSize, page));
    auto& [writer, slot] = open[random() % mixed];
    if (!writer.HasRoomFor(page.size)) writer = BlockWriter(store.At(slot = blocks++));
    entries[i].slot = Slot(slot);
    entries[i].part = writer.Add(page) % kMostParts;
    if (mixed == 1 || random() % 4 != 0) wanted.Add(i);
  }

  const raw::Mapping frame(raw::Map(kChunkSize));
  const PageNo first = frame.range().first;
  const Pushed pushed = Tiers::Get(PageEntries::Over(entries), wanted, wanted, {store, first, 0});
  if (mixed == 1) CHECK((pushed.transfers == 1 && pushed.slots == blocks));
  PackedTier::Unpack(PageEntries::Over(entries), wanted, first, *std::make_unique<Decompressor>());
  for (size_t i = 0; i < kChunkPages; ++i) {
    const PageBytes expected = PageWithNoise(wanted[i] ? i * 3 : 0, i);
    REQUIRE(std::memcmp((first + i).pointer(), expected.data(), kPageSize) == 0);
  }
}

// In microseconds.
CostModel StoreOf(double round_trip, double page) {
  return CostModel(CostModel::Micros(round_trip), CostModel::Micros(page));
}

CompressionPolicy PolicyOf(Compression mode) {
  CompressionPolicy policy;
  policy.Configure({.mode = mode});
  return policy;
}

TEST_CASE("auto compresses what the store would take longer for") {
  CompressionPolicy policy = PolicyOf(Compression::kAuto);
  CHECK(policy.PlanFor(64, 0, StoreOf(2, 0.3)).empty());
  CHECK(policy.PlanFor(64, 0, StoreOf(25, 0.7)).empty());
  const auto disk = policy.PlanFor(64, 0, StoreOf(66, 1.5));
  CHECK(disk.largest_bulk == 0);
  CHECK(disk.largest_single == Approx(kPageSize * 3 / 4).epsilon(0.05));
  const CostModel gigabit = StoreOf(100, 35);
  CHECK(policy.PlanFor(64, 0, gigabit).largest_bulk > kPageSize * 3 / 4);

  SECTION("but now and then sees whether the store has become quicker") {
    size_t probes = 0;
    for (int i = 0; i < 1000; ++i) {
      probes += policy.PlanFor(kChunkPages, 0, gigabit).empty() ? 1 : 0;
      policy.OnCompressed(Codec::kLz4, kChunkPages, kChunkPages, CostModel::Micros(4 * kChunkPages),
                          0);
    }
    CHECK((probes > 0 && probes < 10));
  }
  SECTION("and not for a program that has the store read its pages") {
    policy.SetStoreReads(true);
    CHECK(policy.PlanFor(64, 0, gigabit).empty());
  }
}

// Evicts 256 MiB of pages that shrink to those sizes, of which the store carries `overflow` in 64.
CompressionPolicy::Plan PlanAfter(size_t with_lz4, size_t with_zstd, uint64_t overflow,
                                  const CostModel& costs) {
  CompressionPolicy policy = PolicyOf(Compression::kAuto);
  CompressionPolicy::Plan plan;
  for (uint64_t eviction = 0; eviction < 1024; ++eviction) {
    plan = policy.PlanFor(64, eviction * overflow, costs);
    if (plan.wants_sample) policy.OnSample(with_lz4, with_zstd, costs);
  }
  return plan;
}

TEST_CASE("auto takes the codec that costs less on a sample of the pages") {
  const CostModel gigabit = StoreOf(100, 35);
  CHECK(PlanAfter(2400, 1100, 64, gigabit).codec == Codec::kZstd);
  CHECK(PlanAfter(kPageSize, 1300, 64, gigabit).codec == Codec::kZstd);
  CHECK(PlanAfter(1300, 900, 64, gigabit).codec == Codec::kLz4);
  CHECK(PlanAfter(kPageSize, kPageSize, 64, gigabit).codec == Codec::kLz4);

  SECTION("but keeps to LZ4, and takes no samples, while the pages fit or the store is quick") {
    for (const auto& plan :
         {PlanAfter(2400, 1100, 4, gigabit), PlanAfter(2400, 1100, 64, StoreOf(66, 10))}) {
      CHECK(plan.codec == Codec::kLz4);
      CHECK_FALSE(plan.wants_sample);
    }
  }
}

TEST_CASE("auto goes by what the store usually takes") {
  using Micros = CostModel::Micros;
  CompressionPolicy policy = PolicyOf(Compression::kAuto);
  CostModel costs;
  const auto transfer = [&](float each) {
    costs.ObserveThroughput(Micros(each * kChunkPages), kChunkPages, 0);
  };
  const auto first_write = [&](float each) {
    costs.ObserveFirstWrite(Micros(each * kChunkPages), kChunkPages, 0);
  };
  const auto compresses = [&] { return !policy.PlanFor(64, 0, costs).empty(); };

  SECTION("on a quick link, where some transfers and most misses wait for a core") {
    for (int round = 0; round < 50; ++round) {
      for (const float each : {1.F, 2.F, 1.F, 1.F, 2.F, 1.F, 1.F, 12.F, 11.F, 14.F, 10.F, 9.F}) {
        transfer(each);
        costs.ObserveRoundTrip(Micros(each < 10 ? 120 : 15));
        REQUIRE_FALSE(compresses());
      }
    }
  }
  SECTION("on a server that is slow to find fresh memory") {
    transfer(1);
    for (int i = 0; i < 20; ++i) first_write(12);
    CHECK_FALSE(compresses());
  }
  SECTION("on a capped link, which lets some transfers through at once") {
    for (int i = 0; i < 20; ++i) first_write(35);
    for (int round = 0; round < 50; ++round) {
      for (const float each : {35.F, 1.F, 2.F, 35.F, 34.F, 36.F}) {
        transfer(each);
        REQUIRE(compresses());
      }
    }
  }
}

TEST_CASE("a region that does not shrink is soon left alone, and is found again when it does") {
  CompressionHistory history{};
  const auto tries = [&](size_t size) {
    size_t tried = 0;
    for (size_t i = 0; i < kChunkPages; ++i) {
      if (!CompressionPolicy::ShouldTry(history, CompressedPage::kLargest)) continue;
      CompressionPolicy::OnTry(history, size);
      ++tried;
    }
    return tried;
  };
  CHECK(tries(kPageSize) < kChunkPages / 20);
  CHECK(tries(1000) > kChunkPages * 9 / 10);
}

TEST_CASE("old pages leave the tier once mapped memory is short, and not before") {
  const CostModel costs = StoreOf(25, 0.7);
  constexpr uint32_t kHeld = 64 * kChunkPages;
  CompressionPolicy policy = PolicyOf(Compression::kAuto);
  const auto run = [&](uint32_t age_of_hits) {
    for (int i = 0; i < 1000; ++i) {
      policy.OnCompressed(Codec::kLz4, 64, 64, CostModel::Micros(4 * 64), kHeld);
      for (int hit = 0; hit < 64; ++hit) policy.OnHit(age_of_hits, true, costs);
    }
  };
  run(kHeld);
  CHECK_FALSE(policy.IsCold(100 * kHeld, 1000, true, costs));
  // A stream's pages cost less in this store, whatever their age.
  CHECK(policy.IsCold(0, 1000, false, costs));
  run(kHeld / 64);
  CHECK(policy.IsCold(kHeld, 1000, true, costs));
  CHECK_FALSE(policy.IsCold(kHeld / 64, 1000, true, costs));
}

}  // namespace
}  // namespace farmem
