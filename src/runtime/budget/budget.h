// How much RAM may be used. The pager's lock guards it, except where it says otherwise.
#pragma once

#include <atomic>
#include <optional>

#include "runtime/pages/usage.h"

namespace farmem {

// The one owner of the limit, which may change at any time. Others ask it, and keep no copy. Each
// section has a share, and the default section gets what the others leave.
class Budget {
 public:
  explicit Budget(const Usage& usage) : usage_(usage) {}

  // These two are for any thread. The second is what holds now, which a recording or the job
  // lowers.
  size_t limit() const { return limit_.load(std::memory_order_relaxed); }
  size_t pages() const { return pages_.load(std::memory_order_relaxed); }

  void SetLimit(size_t pages);
  // The part of the limit that the job's other processes leave for now.
  void SetGrant(size_t pages);
  void SetRecordingWindow(std::optional<size_t> pages);
  // What the runtime's own buffers, line cache and tables take.
  void SetBuffers(size_t pages);
  void SetLineCache(size_t pages);
  // What the compressed tier takes, all of it from the default section.
  void SetCompressed(size_t pages);
  // The most that it may take. With `planned`, a tape counts on the whole budget.
  size_t MostCompressed(bool planned) const;
  void SetBookkeeping(size_t bytes) { bookkeeping_ = bytes; }
  // What a new section could have, beside that many pinned pages.
  size_t SpareBytes(size_t pinned_pages) const;
  // 0 ends the share.
  void SetShare(SectionId id, size_t pages);

  size_t share(SectionId id) const { return shares_[id].pages; }
  // The share, less bookkeeping and with any overdraft.
  size_t Allowance(SectionId id) const { return Usable(id) + shares_[id].overdraft; }
  // How many chunks may be on their way in, and how many staged.
  size_t ChunksAhead(SectionId id) const;

  // A section that has just been opened or closed may have to wait for another to shrink.
  bool HasRoomFor(SectionId id, size_t pages) const;
  bool HasRoomInAll(size_t pages) const;
  // Once eviction has `begun` it goes further, since it disturbs the threads that share its core.
  bool NeedsEviction(SectionId id, bool begun = false) const;
  bool NeedsEviction() const;
  // Whole chunks need much more headroom than single pages, and headroom is lost to the cache.
  void NoteWholeChunk(SectionId id);
  // For pages of one chunk that have come together.
  void OnArrival(SectionId id, size_t pages);

  // When pages cannot leave, the allowance rises a step above what is there. It sinks again with
  // each eviction that works, so no timer is needed to try again.
  void Overdraw(SectionId id);
  void Repay(SectionId id, size_t evicted);
  void CancelOverdrafts();

 private:
  struct Share {
    size_t pages = 0;
    size_t overdraft = 0;
    uint64_t wide_until = 0;  // By the section's arrivals.
    float in_chunks = 1;      // The share of the latest pages that came with much of their chunk.
  };

  void Rebalance();
  size_t Usable(SectionId id) const;

  const Usage& usage_;
  std::atomic<size_t> limit_ = 0;
  std::atomic<size_t> pages_ = 0;
  size_t grant_ = SIZE_MAX;
  std::optional<size_t> window_;
  size_t buffers_ = 0;
  size_t line_cache_ = 0;
  size_t compressed_ = 0;
  size_t bookkeeping_ = 0;
  PerSection<Share> shares_{};
  size_t share_count_ = 1;  // Later ones have never been used.
  size_t in_sections_ = 0;  // The pages of all but the default one.
};

}  // namespace farmem
