#pragma once

#include "base/bounded_vector.h"
#include "prefetch/tape/aliases.h"
#include "prefetch/tape/gaps.h"
#include "prefetch/tape/index.h"

namespace farmem::playback {

// The request for all of the page's chunk, which a dense stretch is sure to use.
inline Prefetch WholeChunk(PageNo page) {
  return {page.chunk_start(), 1, kChunkPages, std::nullopt, true};
}

// Owns the tape, and translates between its entries and this run's pages.
class Resolver {
 public:
  // A dense stretch may lie across two of this run's chunks, and then stands for both.
  static constexpr size_t kMostPieces = 2;
  using Pieces = BoundedVector<Prefetch, kMostPieces>;
  enum class Among { kAll, kSinglePages };

  // Cuts out what was recorded in too wide a window for `local_pages`.
  Resolver(Tape tape, const Allocations& allocations, const Residency& residency,
           size_t local_pages);

  const Tape& tape() const { return tape_; }
  const Residency& residency() const { return residency_; }

  // Empty if the entry's allocation has not been made yet.
  Pieces Resolve(const Tape::Entry& entry) const;
  size_t CountMissing(Prefetch pages) const;
  // The first entry from `first` up to `end` that holds the page.
  std::optional<uint32_t> Find(uint32_t track, PageNo page, uint32_t first, uint32_t end,
                               Among among = Among::kAll) const;
  // Whether this is the first entry of its allocation.
  bool IsFirstUse(uint32_t track, uint32_t entry) const {
    return index_.IsFirstUse(tape_.tracks[track][entry].name, track, entry);
  }
  // The first entry beyond `entry` that follows a gap, or UINT32_MAX.
  uint32_t NextGap(uint32_t track, uint32_t entry) const;

  // The track's thread, which is at `entry`, has touched the page. Returns whether that showed two
  // allocations to have each other's names, which changes what their entries resolve to.
  bool CorrectAliases(uint32_t track, uint32_t entry, PageNo page);

  // Visits the name and base of each allocation in the chunk that the tape knows.
  template <typename Visit>
  void ForEachAllocationIn(PageNo chunk, Visit visit) const {
    allocations_.ForEachIn(PageRange::ChunkOf(chunk), [&](const Allocations::Allocation& it) {
      if (const std::optional<uint32_t> name = NameOf(&it)) visit(*name, it.base);
    });
  }
  // Visits sorted lists of the track's entries that may overlap the chunk at `offset` in `name`.
  template <typename Visit>
  void ForEachBlockNear(uint32_t track, uint32_t name, int64_t offset, Visit visit) const {
    constexpr int64_t kReach = kChunkPages - 1;
    index_.ForEachBlock(name, offset - kReach, offset + kReach, track, visit);
  }

 private:
  std::optional<uint32_t> NameOf(const Allocations::Allocation* allocation) const;

  const TapeGaps gaps_;
  const Tape tape_;
  const TapeIndex index_;
  Aliases aliases_;
  const Allocations& allocations_;
  const Residency& residency_;
};

}  // namespace farmem::playback
