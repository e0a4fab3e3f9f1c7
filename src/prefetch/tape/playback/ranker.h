#pragma once

#include "prefetch/tape/playback/working_set.h"

namespace farmem::playback {

// Orders chunks for eviction by Belady's rule: what the tape needs last leaves first. It also
// decides whether the tape explains enough of the run for that order to apply.
class Ranker {
 public:
  Ranker(const Resolver& resolver, const CursorTable& cursors, const WorkingSet& working_set)
      : resolver_(resolver), cursors_(cursors), working_set_(working_set) {}

  bool applies() const { return credit_ > 0 && cursors_.CountActive() > 0; }
  // The highest leaves first.
  uint64_t Rank(PageNo chunk) const;
  // Whether a chunk of this rank is in use, or has been requested.
  static bool IsInUse(uint64_t rank);

  void OnKeyHit() { credit_ = std::min(credit_ + kCreditForKey, kMostCredit); }
  void OnUnexplained(const Access& access);

 private:
  uint64_t RankFor(const Cursor& cursor, uint32_t name, int64_t offset) const;

  const Resolver& resolver_;
  const CursorTable& cursors_;
  const WorkingSet& working_set_;
  uint32_t credit_ = 0;  // In unexplained misses.
  // A ring. The tape does not know when these chunks are needed next.
  std::array<PageNo, kUnexplainedChunksKept> unexplained_chunks_{};
  uint64_t unexplained_count_ = 0;
};

}  // namespace farmem::playback
