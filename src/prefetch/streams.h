// Follows several constant-stride streams at once, forwards or backwards.
#pragma once

#include "prefetch/per_thread.h"
#include "prefetch/policy.h"

namespace farmem {

// Three evenly spaced misses start a stream. Each batch then starts with a marker, and the hit on
// it asks for the next batch, so a stream stays one batch ahead while its batches double.
//
// Each thread has its own misses and its own clock, so another's accesses neither hide nor age its
// streams. The streams are in one table, since they share the budget, and may change hands.
class StreamTable {
 public:
  enum class Granule { kSmallPages, kHugeWhenDense };

  StreamTable(size_t local_pages, Granule granule);

  // Returns whether the access belongs to a stream.
  bool OnAccess(const Access& access, PrefetchList& out);
  // Each stream fits its next batch to the new budget.
  void Resize(size_t local_pages) { local_pages_ = local_pages; }

 private:
  struct History {
    uint64_t clock = 0;
    std::array<PageNo, 32> misses;  // A ring of those that belonged to no stream.
    std::array<uint64_t, 32> miss_times{};
    size_t miss_count = 0;
  };
  struct Stream {
    int32_t stride = 0;  // 0: unused.
    PageNo position;     // The last access seen.
    PageNo frontier;     // The first page not yet asked for.
    PageNo trigger;      // Reaching it asks for more.
    uint32_t batch = 0;  // Pages, or chunks once `huge`.
    bool huge = false;
    bool throttled = false;  // Its pages left before they were used.
    uint64_t steps = 0;      // How far it has run.
    const History* owner = nullptr;
    uint64_t last_seen = 0;  // By its owner's clock.
    uint64_t last_used = 0;  // By `advances_`.

    static Stream At(PageNo page, int32_t stride);
    uint64_t silence() const { return owner->clock - last_seen; }
    // Whether a real stream would next be seen about here.
    bool Expects(PageNo page) const;

    // How far `to` lies beyond `from`, in this stream's direction.
    int64_t Ahead(PageNo from, PageNo to) const { return stride > 0 ? to - from : from - to; }
  };

  Stream* Find(PageNo page, const History& history);
  Stream* Detect(PageNo page, History& history);
  bool ReplaceMarker(PageNo page, const History& history, PrefetchList& out);
  void Advance(Stream& stream, const Access& access, PrefetchList& out);
  void AskForPages(Stream& stream, size_t share, PrefetchList& out);
  void AskForChunks(Stream& stream, size_t share, PrefetchList& out);
  bool IsActive(const Stream& stream) const;
  size_t Share(const Stream& stream) const;

  size_t local_pages_;
  Granule granule_;
  uint64_t advances_ = 0;
  int false_starts_ = 0;  // Streams that have turned huge since one last reached its next chunk.
  std::array<Stream, 64> streams_;
  PerThread<History> histories_;
};

}  // namespace farmem
