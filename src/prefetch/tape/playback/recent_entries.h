#pragma once

#include "prefetch/tape/tape.h"

namespace farmem::playback {

// The last entries before a place on a track, as many as hold a given number of pages. Moving
// forwards takes time only for the entries passed.
class RecentEntries {
 public:
  explicit RecentEntries(size_t dense_pages) : dense_pages_(dense_pages) {}

  uint32_t first() const { return first_; }

  void MoveTo(const Tape::Track& track, uint32_t end, uint64_t pages) {
    if (end < end_ || end - end_ > pages) {
      first_ = end_ = end;
      pages_ = 0;
    }
    while (end_ < end) pages_ += PagesOf(track[end_++]);
    while (first_ < end_ && pages_ > pages) pages_ -= PagesOf(track[first_++]);
    while (first_ > 0 && pages_ < pages) pages_ += PagesOf(track[--first_]);
  }

 private:
  size_t PagesOf(const Tape::Entry& entry) const {
    return entry.dense() ? dense_pages_ : entry.pages;
  }

  size_t dense_pages_;  // What a dense stretch counts for.
  uint32_t first_ = 0;
  uint32_t end_ = 0;
  uint64_t pages_ = 0;
};

}  // namespace farmem::playback
