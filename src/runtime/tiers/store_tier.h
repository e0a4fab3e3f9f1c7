#pragma once

#include "runtime/tiers/slots.h"
#include "runtime/tiers/tier.h"

namespace farmem {

// The last tier, which takes every page: the slabs of the store.
class StoreTier final : public Tier {
 public:
  PageSet Accepts(const Chunk&, const PageSet& pages) const override { return pages; }
  // If it fails, add or thaw a slab and call it again.
  bool Place(Chunk& chunk, const PageSet& pages) override FARMEM_LOCKED;
  void Drop(Chunk& chunk, const PageSet& pages) override FARMEM_LOCKED;
  size_t Move(Direction direction, const PageEntry* entries, const PageSet& pages,
              const Io& io) override;

  // The chunk's pages keep their slots.
  void ReleaseExtent(Chunk& chunk) FARMEM_LOCKED;
  SlotMap& slots() FARMEM_LOCKED { return slots_; }

 private:
  SlotMap slots_ FARMEM_GUARDED;
};

}  // namespace farmem
