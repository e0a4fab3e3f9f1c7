// The reclaimer's work: it keeps room in the budget by evicting the cold pages of one chunk at a
// time. Pages of zeros are dropped, unchanged ones keep their copy, and the rest are written.
#pragma once

#include "runtime/ring_spotter.h"
#include "runtime/slab_keeper.h"
#include "runtime/workshop.h"

namespace farmem {

class Reclaimer {
 public:
  Reclaimer(Workshop workshop, Store& store, Queue& queue);

  // Does a little of what can be done without waiting, and returns whether that was anything.
  bool Step();
  // Nothing rings when the kernel unpins a page, so Step must be called again soon.
  bool awaits_pins() const { return awaits_pins_; }
  bool is_writing() const { return transfers_ > 0; }

 private:
  static constexpr size_t kBatches = Mover::kSmallFrames - kFirstEvictionFrame;

  struct Batch {
    Chunk* chunk;
    PageSet pages;  // Those that it has made busy.
    PageSet stored;
    PageSet clean;  // Need no copy.
    PageSet movable;
    PageSet gaps;
    PageSet dirty;
    PageSet removed;
    bool discard_may_come;  // For those.
    bool stays;             // The pages are only to be written.
    bool may_copy;
    bool frame_used;
    std::optional<Frame> pooled;  // Otherwise `frame` is the batch's own small frame.
    PageNo frame;
    Clock::time_point sent;
    size_t transfers;
    int error;
  };
  enum class Search { kNothingToDo, kKeepLooking, kFound };

  Search FindVictims(Batch& batch);
  Search FindVictimsIn(Section& section, Batch& batch);
  bool MayOverdraw(Section& section);
  bool IsRanked(const Section& section) const;
  bool ClaimBestRanked(Batch& batch);
  bool ClaimUnneeded(Batch& batch);
  PageSet RankedVictims(const Chunk& chunk, bool all) const;
  bool ClaimUnwanted(Section& section, Batch& batch);
  PageSet Victims(const Chunk& chunk, const ChunkTraits& traits, bool spare) const;
  void Claim(Batch& batch, Chunk& chunk, const PageSet& pages, const ChunkTraits& traits);
  PageSet FindDiscarded(const Batch& batch) const;
  Mover::Outcome Extract(const Batch& batch);
  void Evict(size_t id);
  void Depart(Chunk& chunk, const PageSet& pages);
  bool ReapWrites();
  void Finish(size_t id, const absl::Status& status);
  bool DropSpareFrame();
  void WarnOnce(const char* cause);

  Pager& pager_;
  const Mover& mover_;
  const std::string& store_name_;
  Queue& queue_;
  SlabKeeper slabs_;
  RingSpotter rings_;
  std::array<Batch, kBatches> batches_{};
  BoundedVector<size_t, kBatches> free_batches_;
  size_t transfers_ = 0;
  size_t turn_ = 0;
  bool awaits_pins_ = false;
  bool warned_ = false;
};

}  // namespace farmem
