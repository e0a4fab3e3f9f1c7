#pragma once

#include <span>

#include "prefetch/tape/tape.h"

namespace farmem {

// Finds the entries of a tape that lie near a page. Only the constructor allocates.
class TapeIndex {
 public:
  explicit TapeIndex(const Tape& tape);

  std::optional<uint32_t> NameIndex(AllocationName name) const;

  // Whether no earlier entry of this track, and none of an earlier track, has the name.
  bool IsFirstUse(uint32_t name, uint32_t track, uint32_t entry) const {
    return first_uses_[name] == std::pair(track, entry);
  }

  // Visits, block by block and in the track's order, all the entries that may start between the two
  // offsets. The reclaimer does this for dozens of chunks for each that it evicts.
  template <typename Visit>
  void ForEachBlock(uint32_t name, int64_t first, int64_t last, uint32_t track, Visit visit) const {
    const std::vector<Block>& blocks = blocks_[name];
    auto block = std::ranges::lower_bound(blocks, KeyOf(track, BlockOf(first)), {}, &Block::key);
    for (const uint64_t end = KeyOf(track, BlockOf(last));
         block != blocks.end() && block->key <= end; ++block)
      visit(std::span(entries_).subspan(block->first, block->count));
  }

 private:
  // The entries of one track that start within one chunk's length of an allocation.
  struct Block {
    uint64_t key;
    uint32_t first;  // In `entries_`.
    uint32_t count;
  };

  static uint32_t BlockOf(int64_t offset) {
    return static_cast<uint32_t>(std::max<int64_t>(offset + int64_t{kChunkPages}, 0) /
                                 int64_t{kChunkPages});
  }
  static uint64_t KeyOf(uint32_t track, uint32_t block) { return uint64_t{track} << 32 | block; }

  void Add(uint32_t track, const Tape::Track& entries);

  std::map<AllocationName, uint32_t> names_;
  std::vector<std::vector<Block>> blocks_;  // By name, and sorted.
  std::vector<uint32_t> entries_;
  std::vector<std::optional<std::pair<uint32_t, uint32_t>>> first_uses_;
};

}  // namespace farmem
