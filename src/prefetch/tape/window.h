#pragma once

#include <utility>

#include "base/options.h"

namespace farmem {

// How many pages a recording keeps local. The smallest budget gives a tape that serves them all,
// but a program that works on more than that at once would thrash. So the window grows while many
// pages come straight back, and now and then tries to shrink again.
class RecordingWindow {
 public:
  static constexpr size_t kSmallest = kMinLocalBytes / kPageSize;
  // Whole chunks thrash quickly enough, and a small window makes a tape that serves more budgets.
  static constexpr size_t kLargestForChunks = 3 * kSmallest;
  static constexpr size_t kLargest = UINT16_MAX * kChunkPages;
  // A round is a window's worth of arrivals.
  static constexpr int kRoundsToGrow = 2;
  static constexpr int kRoundsToShrink = 48;

  // Running counts.
  struct Traffic {
    uint64_t arrivals = 0;  // Pages.
    uint64_t returns = 0;   // Those that had only just left.
    uint64_t faults = 0;
    uint64_t late_returns = 0;  // Those that left a few windows ago.
  };

  explicit RecordingWindow(size_t local_pages) : local_pages_(std::min(local_pages, kLargest)) {}

  size_t pages() const { return pages_; }
  bool may_grow_for_chunks() const { return pages_ < most_for_chunks(); }

  // Returns whether the window has changed.
  bool Update(const Traffic& now) {
    const uint64_t arrived = now.arrivals - round_start_.arrivals;
    if (arrived < pages_) return false;
    const Traffic start = std::exchange(round_start_, now);
    // A loop over a little more than the window is worth recording, but not thousands of times.
    looping_ = now.late_returns - start.late_returns > arrived / 2 ? looping_ + 1 : 0;
    const bool thrashing = now.returns - start.returns > arrived / 2 || looping_ > kLongestLoop;
    streak_ = thrashing ? std::max(streak_, 0) + 1 : std::min(streak_, 0) - 1;

    const size_t before = pages_;
    if (streak_ >= kRoundsToGrow) {
      // Single pages thrash at a far higher cost than chunks.
      const bool singly = now.faults - start.faults > arrived / 16;
      size_t most = singly ? most_followed() : most_for_chunks();
      if (singly && now.returns - start.returns > arrived / 4 * 3 && may_outgrow())
        most = local_pages_;
      pages_ = std::max(pages_, RoundDown(std::min(pages_ + pages_ / 4, most), kChunkPages));
    } else if (streak_ <= -kRoundsToShrink) {
      pages_ = std::max(RoundDown(pages_ - pages_ / 5, kChunkPages), kSmallest);
    }
    if (pages_ != before) streak_ = 0;
    return pages_ != before;
  }

 private:
  static constexpr int kRoundsToOutgrow = 6;
  static constexpr uint64_t kLongestLoop = 32;  // Rounds.

  // A run with the same budget must hold the window and what it fetches ahead.
  size_t most_followed() const { return RoundDown(local_pages_ * 3 / 5, kChunkPages); }
  size_t most_for_chunks() const { return std::min(most_followed(), kLargestForChunks); }
  // Such a run cannot follow what is recorded in a wider window, so a passing peak is borne
  // instead.
  bool may_outgrow() const {
    return pages_ > most_followed() || (pages_ == most_followed() && streak_ >= kRoundsToOutgrow);
  }

  size_t local_pages_;
  size_t pages_ = kSmallest;
  Traffic round_start_;
  int streak_ = 0;
  uint64_t looping_ = 0;
};

}  // namespace farmem
