#include "prefetch/tape/tracer.h"

namespace farmem {
namespace {

// A chunk costs about as much as 40 single pages. So it is dense once a few recent misses lie at
// most a dozen pages apart, or many lie anywhere in it.
constexpr int64_t kFewMisses = 4;
constexpr int64_t kWidestGap = 12;
constexpr int64_t kManyMisses = 12;
// Strided passes fill a chunk if they miss kDensePages of its pages within this many misses.
constexpr uint64_t kLongestFill = 1024;
// Showing that takes many faults, so this many more of the allocation's chunks are assumed to fill.
constexpr uint32_t kChunksAssumedDense = 128;

}  // namespace

// Whether the page and the last two misses of its pass are a wide, even step apart.
bool Tracer::IsStrided(PageNo page) const {
  for (size_t age = 1; age <= misses_.size(); ++age) {
    const PageNo last = misses_[(miss_count_ + misses_.size() - age) % misses_.size()];
    if (last.chunk_start() != page.chunk_start()) continue;
    const int64_t step = page - last;
    return std::abs(step) > kDenseStride && std::ranges::count(misses_, last + -step) > 0;
  }
  return false;
}

// One wide pass leaves most of a chunk unused, but further ones may follow at once, as when a
// block of a matrix is read across its rows.
bool Tracer::FillsUp(PageNo page) {
  const Allocations::Allocation* const allocation = allocations_.Holding(page);
  if (allocation == nullptr) return false;
  AssumedDense& assumed =
      assumed_dense_[(allocation->name.bytes / kPageSize + allocation->name.nth) %
                     assumed_dense_.size()];
  if (assumed.name == allocation->name && assumed.chunks > 0) {
    --assumed.chunks;
    return true;
  }
  ChunkFill& fill = fills_[page.number() / kChunkPages % fills_.size()];
  if (fill.chunk != page.chunk_start() || miss_count_ - fill.since > kLongestFill)
    fill = {page.chunk_start(), miss_count_, 0};
  if (++fill.misses < kDensePages) return false;
  fill = {};
  assumed = {allocation->name, kChunksAssumedDense};
  return true;
}

bool Tracer::IsDense(PageNo page) {
  const bool strided = IsStrided(page);
  misses_[miss_count_++ % misses_.size()] = page;
  int64_t in_chunk = 0;
  int64_t nearby = 0;
  for (const PageNo miss : misses_) {
    if (miss.chunk_start() != page.chunk_start()) continue;
    ++in_chunk;
    if (std::abs(miss - page) <= (kFewMisses - 1) * kWidestGap) ++nearby;
  }
  if (in_chunk < kFewMisses) return false;
  if (strided ? !FillsUp(page) : nearby < kFewMisses && in_chunk < kManyMisses) return false;
  std::ranges::replace_if(
      misses_, [&](PageNo miss) { return miss.chunk_start() == page.chunk_start(); }, PageNo());
  return true;
}

void Tracer::OnAccess(const Access& access, PrefetchList& out) {
  const bool dense = access.missed() && !access.scattered && IsDense(access.page);
  if (dense) out.Add({access.page.chunk_start(), 1, kChunkPages, std::nullopt});
  Trace(access, dense ? kChunkPages : 1);
}

void Tracer::OnFirstTouch(const Access& access, size_t pages, PrefetchList&) {
  Trace(access, pages);
}

void Tracer::Trace(const Access& access, size_t pages) {
  const Allocations::Allocation* const allocation = allocations_.Holding(access.page);
  if (allocation == nullptr) return;
  const int64_t offset =
      (pages == kChunkPages ? access.page.chunk_start() : access.page) - allocation->base;
  if (events_.size() == kMostEvents || !std::in_range<int32_t>(offset)) {
    overflowed_ = true;
    return;
  }
  events_.push_back({access.thread, allocation->name, static_cast<int32_t>(offset),
                     static_cast<uint32_t>(pages), access.scattered});
}

bool Tracer::TakeEvents(std::vector<TraceEvent>& empty) {
  events_.swap(empty);
  return !std::exchange(overflowed_, false);
}

}  // namespace farmem
