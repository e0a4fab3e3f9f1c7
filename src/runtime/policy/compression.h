// Decides which evicted pages are compressed, and how long they stay in RAM. It is pure.
//
// Let a page's trip out and back cost S by the store, and C by the compressed tier. A page of RAM
// that goes to the tier makes one more page miss, at C, and holds r pages, of which r - 1 would
// have missed at S. That pays if (r - 1)(S - C) > C, that is, if a page shrinks below 1 - C / S of
// its size. Sending a page compressed pays on the same terms.
//
// The tier has no target size. A page that has been there for a time t is taken to be needed once
// in t, which saves (S - C) / t. It goes on to the store when its RAM would save more by keeping
// pages mapped. That rent is measured: it is what the hits on the tier's newest pages cost.
//
// While the tier overflows, each page that enters it sends as much on to the store. A page of which
// n fit in a slot then costs C + S / n. Which codec makes that less depends on the data, so a
// sample of the pages is compressed with both.
#pragma once

#include "base/compression.h"
#include "prefetch/cost_model.h"
#include "runtime/pages/history.h"

namespace farmem {

class CompressionPolicy {
 public:
  using Micros = CostModel::Micros;

  struct Settings {
    Compression mode = Compression::kOff;
    bool encrypted = false;
  };
  // For one eviction. It is a copy, and is used without the lock.
  struct Plan {
    Codec codec = Codec::kLz4;
    // The most bytes that a page may shrink to, by how it came. 0: it is not compressed.
    size_t largest_single = 0;
    size_t largest_bulk = 0;
    bool wants_sample = false;  // The caller passes one of the pages to OnSample.

    bool empty() const { return largest_single == 0 && largest_bulk == 0; }
  };

  void Configure(Settings settings) { settings_ = settings; }
  // The store can gather and fold only pages that it holds uncompressed, so `auto` then stops.
  void SetStoreReads(bool wanted) { store_reads_ = wanted; }
  bool may_compress() const;
  // The sizes of encrypted pages would tell something of what they hold.
  bool hides_sizes() const { return settings_.encrypted && settings_.mode == Compression::kAuto; }

  // `transferred` is how many slots have been written or fetched so far.
  Plan PlanFor(size_t pages, uint64_t transferred, const CostModel& costs);
  // The sizes of one page with each codec. One that did not shrink enough has its whole size.
  void OnSample(size_t with_lz4, size_t with_zstd, const CostModel& costs);
  // Whether the region's pages have lately shrunk to that size, or have never been tried.
  static bool Shrinks(const CompressionHistory& history, size_t largest);
  // The same, but now and then a page is tried anyway.
  static bool ShouldTry(CompressionHistory& history, size_t largest);
  // A page that did not shrink enough counts with its whole size.
  static void OnTry(CompressionHistory& history, size_t size);
  void OnCompressed(Codec codec, size_t tried, size_t kept, Micros time, size_t pages_held);
  // Compressing a page and decompressing it again.
  Micros codec_time() const { return codec_times_[static_cast<size_t>(codec_)]; }

  // Ages are counted in pages that have arrived since. `single` is how the page came last time.
  void OnHit(uint32_t age, bool single, const CostModel& costs);
  bool IsCold(uint32_t age, size_t size, bool single, const CostModel& costs) const;

 private:
  struct Trip {
    Micros by_store;
    Micros by_tier;
  };
  Trip TripOf(bool single, const CostModel& costs) const;
  static size_t LargestWorthKeeping(Trip trip);
  void ObserveOverflow(size_t pages, uint64_t transferred);
  bool ZstdMayPay(const CostModel& costs) const;
  Codec ChooseCodec(const CostModel& costs) const;

  Settings settings_;
  bool store_reads_ = false;
  Codec codec_ = Codec::kLz4;
  // These stand until the first measurements.
  std::array<Micros, 2> codec_times_{Micros(5), Micros(17)};
  uint64_t transferred_ = 0;
  float overflow_ = 0;   // The slots that the store has lately carried, for each page evicted.
  Micros zstd_gain_{0};  // Over LZ4, for a page. It is a mean over the latest samples.
  size_t since_sample_ = 0;
  Micros since_probe_{0};  // The time spent compressing since a stream last went to the store.
  // A page counts as new up to this age. The other three decay together.
  float new_age_ = 0;
  float new_pages_ = 0;
  float unused_share_ = 0;  // The part of that age which pages did not reach, summed.
  Micros new_hits_{0};
};

}  // namespace farmem
