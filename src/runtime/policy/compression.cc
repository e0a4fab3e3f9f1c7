#include "runtime/policy/compression.h"

namespace farmem {
namespace {

using Micros = CostModel::Micros;

// A codec that is asked for by name takes the store to be at least this many times dearer.
constexpr float kNamedAdvantage = 16;
// A miss in the store brings neighbours along for little, and one in the tier does not. The model
// leaves that out, so for single pages the store must be this many times dearer.
constexpr float kClearAdvantage = 2.5;
// Hardly any page shrinks this far, so a lower limit is not worth trying for.
constexpr size_t kSmallestWorthTrying = kPageSize / 8;
// In a region that does not shrink, one page in this many is tried.
constexpr uint8_t kPagesPerRetry = 32;
// While streams are compressed, nothing shows that the store has become quicker. So a chunk is sent
// to it now and then, at a cost of this share of the time spent compressing.
constexpr float kProbeShare = 1.0F / 32;
// Decompressing against compressing, for the heaps that LZ4 shrinks at all.
constexpr float kDecompressionShare = 0.35F;
// The tier overflows if the store carries more than this share of so many evicted pages. The rest
// are probes and cold pages.
constexpr float kLeastOverflow = 1.0F / 8;
constexpr float kPagesInOverflow = 32 * kChunkPages;
// Sampling then takes under a fiftieth of the store's time, since it is for slow stores only.
constexpr size_t kPagesPerSample = 128;
constexpr float kSamplesInMean = 16;
// The newest eighth of the tier stands for what a little more mapped memory would save.
constexpr size_t kNewShare = 8;
// A codec's time is a mean over about this many pages.
constexpr float kPagesTimed = 2048;
// CompressionHistory keeps sizes in this unit.
constexpr size_t kSizeUnit = kPageSize / 128;

}  // namespace

bool CompressionPolicy::may_compress() const {
  return settings_.mode == Compression::kAuto ? !store_reads_ : settings_.mode != Compression::kOff;
}

CompressionPolicy::Trip CompressionPolicy::TripOf(bool single, const CostModel& costs) const {
  Trip trip{costs.store_page() + (single ? costs.store_miss() : Micros(0)),
            codec_time() + (single ? CostModel::kLocalMiss : CostModel::kHandling)};
  if (settings_.mode != Compression::kAuto)
    trip.by_store = std::max(trip.by_store, kNamedAdvantage * trip.by_tier);
  return trip;
}

size_t CompressionPolicy::LargestWorthKeeping(Trip trip) {
  const auto size =
      static_cast<size_t>(kPageSize * std::max(1 - trip.by_tier / trip.by_store, 0.0F));
  return size >= kSmallestWorthTrying ? size : 0;
}

void CompressionPolicy::ObserveOverflow(size_t pages, uint64_t transferred) {
  const auto carried = static_cast<float>(transferred - std::exchange(transferred_, transferred));
  overflow_ += (carried - overflow_ * static_cast<float>(pages)) / kPagesInOverflow;
  // A burst of transfers between two evictions must not be remembered for long.
  overflow_ = std::min(overflow_, 1.0F);
}

bool CompressionPolicy::ZstdMayPay(const CostModel& costs) const {
  return settings_.mode == Compression::kAuto && overflow_ > kLeastOverflow &&
         costs.store_page() > codec_times_[1] - codec_times_[0];
}

Codec CompressionPolicy::ChooseCodec(const CostModel& costs) const {
  const bool pays = ZstdMayPay(costs) && zstd_gain_ > Micros(0);
  return pays || settings_.mode == Compression::kZstd ? Codec::kZstd : Codec::kLz4;
}

void CompressionPolicy::OnSample(size_t with_lz4, size_t with_zstd, const CostModel& costs) {
  const Micros by_store = costs.store_page();
  const auto cost = [&](Codec codec, size_t size) {
    const Micros time = codec_times_[static_cast<size_t>(codec)];
    if (size > LargestWorthKeeping({by_store, time}) || size == 0) return by_store;
    const size_t pages_in_slot = kPageSize / size;
    return time + by_store / static_cast<float>(pages_in_slot);
  };
  const Micros gain = cost(Codec::kLz4, with_lz4) - cost(Codec::kZstd, with_zstd);
  zstd_gain_ += (gain - zstd_gain_) / kSamplesInMean;
}

CompressionPolicy::Plan CompressionPolicy::PlanFor(size_t pages, uint64_t transferred,
                                                   const CostModel& costs) {
  if (!may_compress()) return {};
  ObserveOverflow(pages, transferred);
  codec_ = ChooseCodec(costs);
  if (settings_.mode == Compression::kAuto && pages >= kChunkPages / 2 &&
      kProbeShare * since_probe_ > static_cast<float>(pages) * costs.store_page()) {
    since_probe_ = {};
    return {};
  }
  const auto largest = [&](bool single) {
    const Trip trip = TripOf(single, costs);
    if (single && trip.by_store < kClearAdvantage * trip.by_tier) return size_t{0};
    return LargestWorthKeeping(trip);
  };
  since_sample_ += pages;
  const bool wants_sample = since_sample_ >= kPagesPerSample && ZstdMayPay(costs);
  if (wants_sample) since_sample_ = 0;
  return {codec_, largest(true), largest(false), wants_sample};
}

bool CompressionPolicy::Shrinks(const CompressionHistory& history, size_t largest) {
  return largest > 0 && history.size * kSizeUnit <= largest;
}

bool CompressionPolicy::ShouldTry(CompressionHistory& history, size_t largest) {
  return Shrinks(history, largest) || (largest > 0 && ++history.untried % kPagesPerRetry == 0);
}

// One page that shrinks is enough to try its neighbours, and it takes a few to give up.
void CompressionPolicy::OnTry(CompressionHistory& history, size_t size) {
  const size_t units = size / kSizeUnit;
  history.size =
      static_cast<uint8_t>(size < kPageSize ? units : (history.size * 2 + units + 2) / 3);
}

void CompressionPolicy::OnCompressed(Codec codec, size_t tried, size_t kept, Micros time,
                                     size_t pages_held) {
  since_probe_ += time;
  new_age_ = static_cast<float>(std::max(pages_held / kNewShare, kChunkPages));
  const float remembered = 1 - static_cast<float>(kept) / (kNewShare * new_age_);
  new_pages_ = new_pages_ * remembered + static_cast<float>(kept);
  unused_share_ *= remembered;
  new_hits_ *= remembered;

  // Pages that do not shrink are much quicker, and say nothing of those that do.
  if (kept == 0 || kept < tried / 2) return;
  Micros& mean = codec_times_[static_cast<size_t>(codec)];
  // A thread that lost its core meanwhile does not move the mean far.
  const Micros each =
      std::min((1 + kDecompressionShare) * time / static_cast<float>(tried), 2 * mean);
  mean += (each - mean) * (static_cast<float>(tried) / kPagesTimed);
}

void CompressionPolicy::OnHit(uint32_t age, bool single, const CostModel& costs) {
  if (static_cast<float>(age) >= new_age_) return;
  new_hits_ += TripOf(single, costs).by_tier;
  unused_share_ += 1 - static_cast<float>(age) / new_age_;
}

bool CompressionPolicy::IsCold(uint32_t age, size_t size, bool single,
                               const CostModel& costs) const {
  const Trip trip = TripOf(single, costs);
  const Micros rent =
      new_hits_ / (std::max(new_pages_ - unused_share_, 1.0F) * std::max(new_age_, 1.0F));
  return static_cast<float>(age) * static_cast<float>(size) / kPageSize * rent >=
         trip.by_store - trip.by_tier;
}

}  // namespace farmem
