#include "runtime/budget/budget.h"

#include <algorithm>

namespace farmem {
namespace {

// One chunk in use and one coming in. The limit may be lowered to less than the sections hold.
constexpr size_t kSmallestDefaultShare = 2 * kChunkPages;
// Bookkeeping grows large for a vast heap, or one in scattered pieces. Beyond this it is paid for,
// with at most a quarter of the default share.
constexpr size_t kFreeBookkeeping = 4 * kMiB;
// However many pages are compressed, a few streams need room for the chunks ahead of them.
constexpr size_t kMappedBesideCompressed = 8 * kChunkPages;
// Each step costs a search of all resident chunks, so it is more than one chunk.
constexpr size_t kOverdraftStep = 2 * kChunkPages;
// Repaying a page for each evicted one would leave no room for new pages until all is repaid.
constexpr size_t kEvictedPerRepaid = 4;
// How pages come is judged by about this many of the latest.
constexpr float kArrivalsInMix = 16 * kChunkPages;

// Single pages are evicted in bursts of this size, which few faults meet.
size_t Burst(size_t share) { return std::min(share / 64, kChunkPages); }
// What is kept free for single pages, and for whole chunks with some faults beside them.
size_t NarrowHeadroom(size_t share) {
  return std::min(std::max(Burst(share), kChunkPages / 2), share / 4);
}
size_t WideHeadroom(size_t share) {
  return std::clamp(share / 12, kChunkPages + kChunkPages / 4, 8 * kChunkPages);
}
// Headroom is lost to the cache. So where few pages come in chunks, it is kept for few chunks.
size_t MixedHeadroom(size_t share, float in_chunks) {
  const size_t wide = WideHeadroom(share);
  const auto needed = static_cast<size_t>(2 * in_chunks * static_cast<float>(wide));
  return std::min(std::max(needed, kChunkPages + NarrowHeadroom(share)), wide);
}

}  // namespace

void Budget::SetLimit(size_t pages) {
  limit_ = pages;
  Rebalance();
}

void Budget::SetGrant(size_t pages) {
  grant_ = pages;
  Rebalance();
}

void Budget::SetRecordingWindow(std::optional<size_t> pages) {
  window_ = pages;
  Rebalance();
}

void Budget::SetBuffers(size_t pages) {
  buffers_ = pages;
  Rebalance();
}

void Budget::SetLineCache(size_t pages) {
  line_cache_ = pages;
  Rebalance();
}

void Budget::SetCompressed(size_t pages) {
  if (std::exchange(compressed_, pages) != pages) Rebalance();
}

size_t Budget::MostCompressed(bool planned) const {
  if (planned || window_) return 0;
  const size_t room = pages() - std::min(pages(), buffers_ + line_cache_ + in_sections_);
  return room - std::max(room / 8, std::min(room * 5 / 8, kMappedBesideCompressed));
}

void Budget::SetShare(SectionId id, size_t pages) {
  in_sections_ += pages - std::exchange(shares_[id], {.pages = pages}).pages;
  share_count_ = std::max(share_count_, static_cast<size_t>(id) + 1);
  Rebalance();
}

void Budget::Rebalance() {
  pages_ = std::min({limit(), grant_, window_.value_or(limit())});
  const size_t taken = buffers_ + line_cache_ + compressed_ + in_sections_;
  shares_[SectionId::kDefault].pages = std::max(pages(), taken + kSmallestDefaultShare) - taken;
}

size_t Budget::SpareBytes(size_t pinned_pages) const {
  const size_t taken = pinned_pages + kLeftForDefault / kPageSize + line_cache_ + in_sections_;
  return (limit() - std::min(limit(), taken)) * kPageSize;
}

size_t Budget::Usable(SectionId id) const {
  if (id != SectionId::kDefault || bookkeeping_ <= kFreeBookkeeping) return share(id);
  return share(id) - std::min((bookkeeping_ - kFreeBookkeeping) / kPageSize, share(id) / 4);
}

size_t Budget::ChunksAhead(SectionId id) const {
  return std::max<size_t>(share(id) / 4 / kChunkPages, 1);
}

bool Budget::HasRoomFor(SectionId id, size_t pages) const {
  return usage_.of(id).charged + pages <= Allowance(id) && HasRoomInAll(pages);
}

bool Budget::HasRoomInAll(size_t pages) const {
  size_t allowance = 0;
  for (size_t id = 0; id < share_count_; ++id) allowance += Allowance(SectionId(id));
  return usage_.all().charged + pages <= allowance;
}

bool Budget::NeedsEviction(SectionId id, bool begun) const {
  const Totals& used = usage_.of(id);
  const size_t headroom = used.arrived < shares_[id].wide_until
                              ? MixedHeadroom(share(id), shares_[id].in_chunks)
                              : NarrowHeadroom(share(id)) + (begun ? Burst(share(id)) : 0);
  return used.charged - used.leaving + headroom > Allowance(id);
}

void Budget::NoteWholeChunk(SectionId id) {
  shares_[id].wide_until = usage_.of(id).arrived + WideHeadroom(share(id));
}

void Budget::OnArrival(SectionId id, size_t pages) {
  float& share = shares_[id].in_chunks;
  const float whole = pages >= kChunkPages / 4 ? 1 : 0;
  share += (whole - share) * static_cast<float>(pages) / kArrivalsInMix;
}

bool Budget::NeedsEviction() const {
  for (size_t id = 0; id < share_count_; ++id) {
    if (NeedsEviction(SectionId(id))) return true;
  }
  return false;
}

void Budget::Overdraw(SectionId id) {
  const size_t needed = usage_.of(id).charged + WideHeadroom(share(id)) + kOverdraftStep;
  shares_[id].overdraft = std::max(needed, Allowance(id)) - Usable(id);
}

void Budget::Repay(SectionId id, size_t evicted) {
  size_t& overdraft = shares_[id].overdraft;
  overdraft -= std::min(overdraft, (evicted + kEvictedPerRepaid - 1) / kEvictedPerRepaid);
}

void Budget::CancelOverdrafts() {
  for (Share& share : shares_) share.overdraft = 0;
}

}  // namespace farmem
