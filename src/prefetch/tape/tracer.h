// 3PO's tracer (Branner-Augmon et al., 2022), as a policy.
//
// 3PO clears present bits to keep only a microset of pages accessible. A process cannot, so the
// recording runs with a small budget, which serves as the microset, and its misses are the trace.
// Each fault is slow, so a chunk that proves dense is brought in and traced whole.
#pragma once

#include <span>

#include "prefetch/policy.h"
#include "prefetch/tape/writer.h"

namespace farmem {

class Tracer final : public PrefetchPolicy {
 public:
  // A policy cannot allocate, so events beyond this many between two takes are lost.
  static constexpr size_t kMostEvents = 16384;

  explicit Tracer(const Allocations& allocations) : allocations_(allocations) {
    events_.reserve(kMostEvents);
  }

  void OnAccess(const Access& access, PrefetchList& out) override;
  void OnFirstTouch(const Access& access, size_t pages, PrefetchList& out) override;

  // Swaps the events for an empty vector with room for kMostEvents. Returns false if any were
  // lost.
  bool TakeEvents(std::vector<TraceEvent>& empty);

 private:
  // Density is judged by this many of the latest misses, which each miss searches.
  static constexpr size_t kMissesKept = 24;
  // The sizes of two direct-mapped tables. They are prime, so that regular strides spread evenly.
  static constexpr size_t kChunkSlots = 251;
  static constexpr size_t kAllocationSlots = 31;

  // How much of a chunk strided passes have used.
  struct ChunkFill {
    PageNo chunk;
    size_t since = 0;  // By `miss_count_`.
    int64_t misses = 0;
  };
  // How many more chunks of an allocation count as dense without proof.
  struct AssumedDense {
    AllocationName name{};
    uint32_t chunks = 0;
  };

  bool IsStrided(PageNo page) const;
  bool FillsUp(PageNo page);
  bool IsDense(PageNo page);
  void Trace(const Access& access, size_t pages);

  const Allocations& allocations_;
  std::vector<TraceEvent> events_;
  bool overflowed_ = false;
  std::array<PageNo, kMissesKept> misses_{};
  size_t miss_count_ = 0;
  std::array<ChunkFill, kChunkSlots> fills_;
  std::array<AssumedDense, kAllocationSlots> assumed_dense_;
};

}  // namespace farmem
