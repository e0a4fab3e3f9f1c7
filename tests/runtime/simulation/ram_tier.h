#pragma once

#include <cstring>
#include <map>

#include "runtime/tiers/tier.h"

namespace farmem::simulation {

// A second tier in front of the store. Which pages it takes keeps changing, so they change tiers.
class RamTier final : public Tier {
 public:
  void AddTo(Tiers& tiers) { id_ = tiers.Add(*this); }
  bool empty() const { return pages_.empty(); }
  uint64_t fetched() const { return fetched_; }

  PageSet Accepts(const Chunk& chunk, const PageSet& pages) const override {
    PageSet accepted;
    pages.ForEach([&](size_t i) {
      if ((chunk.first().number() + i + fetched_ / kChunkPages) % 97 < 30) accepted.Add(i);
    });
    return accepted;
  }
  bool Place(Chunk& chunk, const PageSet& pages) override {
    (pages - chunk.stored()).ForEach([&](size_t i) {
      chunk.SetLocation(i, id_, pages_.try_emplace(Slot(next_slot_++)).first->first);
    });
    return true;
  }
  void Drop(Chunk& chunk, const PageSet& pages) override {
    pages.ForEach([&](size_t i) { FARMEM_CHECK(pages_.erase(chunk.entries()[i].slot) == 1); });
  }
  size_t Move(Direction direction, const PageEntry* entries, const PageSet& pages,
              const Io& io) override {
    pages.ForEach([&](size_t i) {
      std::byte* const here = pages_.at(entries[i].slot).data();
      std::byte* const there = (io.frame + i).pointer();
      direction == Direction::kWrite ? std::memcpy(here, there, kPageSize)
                                     : std::memcpy(there, here, kPageSize);
    });
    fetched_ += direction == Direction::kRead ? pages.count() : 0;
    return 0;
  }

 private:
  TierId id_{};
  std::map<Slot, std::array<std::byte, kPageSize>> pages_;
  uint32_t next_slot_ = 0;
  uint64_t fetched_ = 0;
};

}  // namespace farmem::simulation
