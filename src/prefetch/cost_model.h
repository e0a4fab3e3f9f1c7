// What fetching costs on the store in use. Every choice of how much to fetch, and of what to keep,
// follows from it. Costs are counted in misses: one is the time that a thread waits for one page.
#pragma once

#include <algorithm>
#include <utility>

#include "base/units.h"

namespace farmem {

class CostModel {
 public:
  using Micros = std::chrono::duration<float, std::micro>;

  // These stand until the first measurements.
  explicit CostModel(Micros round_trip = Micros(25), Micros page = Micros(0.5))
      : round_trip_(round_trip), page_(page) {}

  // From asking for one page until it is mapped. One stall does not move the mean far.
  void ObserveRoundTrip(Micros time) {
    round_trip_ += (std::clamp(time, kLeast, 4 * round_trip_) - round_trip_) / 16;
    quickest_trip_ = std::clamp(time, kLeast, quickest_trip_ * 257 / 256);
  }
  // From asking for many until they are there. They may have queued, so the quickest counts, and
  // grows until it is seen again.
  void ObserveTransfer(Micros time, size_t pages) {
    const Micros each = TimeForEach(time, pages);
    page_ = std::exchange(has_transfers_, true) ? std::min(each, page_ * 17 / 16) : each;
  }
  // The same transfer, which had to wait for `ahead` pages of others. What the store can keep up is
  // a running median of these. A capped link lets some through at once, and on a quick one some
  // wait for a core. Compression would then take the cores, and make the store seem slower still.
  void ObserveThroughput(Micros time, size_t pages, size_t ahead) {
    if (pages < kChunkPages / 4) return;
    has_throughput_ = true;
    StepTowards(TimeForEach(time, pages + ahead), kStep);
  }
  // The same, for pages that were written for the first time. The store may have had to find memory
  // for them, which it does only once. So beside other evidence, a slow one counts for little.
  void ObserveFirstWrite(Micros time, size_t pages, size_t ahead) {
    if (pages < kChunkPages / 4) return;
    StepTowards(TimeForEach(time, pages + ahead), has_throughput_ ? kSmallStep : kStep);
  }
  // Of that many pages that have come, some were `in_ram` and some `packed` in the store, and all
  // of them together took `slots` from it. `codec` is the time that each compressed one takes.
  void ObserveSources(size_t pages, size_t in_ram, size_t packed, size_t slots, Micros codec) {
    const auto blend = [&](float& share, size_t part) {
      share += (static_cast<float>(part) - share * static_cast<float>(pages)) / kPagesInMix;
    };
    blend(in_ram_, in_ram);
    blend(compressed_, in_ram + packed);
    blend(slots_per_page_, slots);
    codec_ = codec;
  }
  // The misses that a page of RAM saves while one budget's worth of others arrive, if it holds what
  // would be evicted next. RAM that seems free now will be wanted, so there is a least value.
  void SetPressure(float misses) { pressure_ = std::max(misses, kLeastPressure); }
  // A guess must beat that clearly, since under uniform access every page comes level with it.
  float rent() const { return kMargin * pressure_; }

  Duration page_time() const {
    return has_transfers_ ? std::chrono::duration_cast<Duration>(page_) : kForever;
  }

  // A mean over where pages have lately come from.
  Micros miss() const { return kFault + (1 - in_ram_) * round_trip_ + compressed_ * codec_; }
  // A page's trip to the store and back, alone and among many. Both leave out waits for a core,
  // which a page that is compressed in RAM has too.
  Micros store_miss() const { return kLocalMiss + quickest_trip_; }
  Micros store_page() const { return kHandling + sustained_; }

  // A page's share of a large transfer.
  float bulk_page() const { return std::min((page() + kHandling) / miss(), 1.0F); }
  // A page that is prefetched alone.
  float single_page() const { return std::min((page() + kHandling + kRequest) / miss(), 1.0F); }
  // Whether a page of that cost came mostly for its own sake.
  static bool IsMiss(float cost) { return cost >= 0.5F; }
  float chunk() const { return kChunkPages * bulk_page(); }
  // Each of that many pages, which come with a miss.
  float PageOfMiss(size_t pages) const {
    return bulk_page() + (1 - bulk_page()) / static_cast<float>(pages);
  }
  // Up to this stride, a whole chunk costs less than the pages of it that are used.
  int32_t dense_stride() const { return static_cast<int32_t>(single_page() / bulk_page()); }
  // How likely one more page must be to be used, to pay for its transfer and for what it pushes
  // out.
  float break_even() const {
    const float pushed_out = pressure_ / (1 + pressure_);
    return pushed_out + (1 - pushed_out) * bulk_page();
  }

  // What the runtime does not time: the kernel's part of a fault, checking a page and evicting
  // another, and the calls for one more request.
  static constexpr Micros kFault{12};
  static constexpr Micros kHandling{0.5};
  static constexpr Micros kRequest{3.5};
  // A miss that needs no store.
  static constexpr Micros kLocalMiss = kFault + kHandling + kRequest;

 private:
  static constexpr float kPagesInMix = 8 * kChunkPages;
  static constexpr Micros kLeast{0.01};
  static constexpr float kLeastPressure = 0.5;
  static constexpr float kMargin = 4;
  // Ten steps change an estimate about tenfold.
  static constexpr float kStep = 1.25;
  static constexpr float kSmallStep = 1.0625;

  static Micros TimeForEach(Micros time, size_t pages) {
    return std::max(time / static_cast<float>(pages), kLeast);
  }
  void StepTowards(Micros each, float up) {
    sustained_ = std::clamp(each, sustained_ / kStep, sustained_ * up);
  }
  // A mean, as miss() is.
  Micros page() const { return slots_per_page_ * page_ + compressed_ * codec_; }

  Micros round_trip_;
  Micros quickest_trip_ = round_trip_;
  Micros page_;
  Micros sustained_ = page_;
  Micros codec_{0};
  float in_ram_ = 0;
  float compressed_ = 0;
  float slots_per_page_ = 1;
  bool has_transfers_ = false;
  bool has_throughput_ = false;
  float pressure_ = kLeastPressure;
};

}  // namespace farmem
