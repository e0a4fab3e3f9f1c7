#pragma once

#include <algorithm>
#include <utility>

#include "base/options.h"
#include "base/units.h"

namespace farmem {

// How many pages a recording keeps local. The smallest budget gives a tape that serves them all,
// but a program that works on more than that at once would thrash. So the window grows while many
// pages come straight back, and now and then tries to shrink again.
class RecordingWindow {
 public:
  static constexpr size_t kSmallest = kMinLocalBytes / kPageSize;
  // Whole chunks thrash quickly enough, and a small window makes a tape that serves more budgets.
  static constexpr size_t kLargestForChunks = 3 * kSmallest;
  // The most that an entry can state.
  static constexpr size_t kLargest = UINT16_MAX * kChunkPages;
  // A round is a window's worth of arrivals. Thrashing is slow, so the window grows after few
  // rounds of it, and tries to shrink only after many without.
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
    const uint64_t returns = now.returns - start.returns;
    const uint64_t many = arrived * kThrashingPercent / 100;
    looping_ = now.late_returns - start.late_returns > many ? looping_ + 1 : 0;
    const bool thrashing = returns > many || looping_ > kLongestLoop;
    streak_ = thrashing ? std::max(streak_, 0) + 1 : std::min(streak_, 0) - 1;

    const size_t before = pages_;
    if (streak_ >= kRoundsToGrow) {
      const bool single_pages = now.faults - start.faults > arrived / kMostPagesForSingleFault;
      size_t most = single_pages ? most_playable() : most_for_chunks();
      if (single_pages && returns > arrived / 4 * kSevereQuarters && may_exceed_playable())
        most = local_pages_;
      const size_t grown = pages_ + pages_ * kGrowthPercent / 100;
      pages_ = std::max(pages_, RoundDown(std::min(grown, most), kChunkPages));
    } else if (streak_ <= -kRoundsToShrink) {
      pages_ = std::max(RoundDown(pages_ - pages_ * kShrinkPercent / 100, kChunkPages), kSmallest);
    }
    if (pages_ != before) streak_ = 0;
    return pages_ != before;
  }

 private:
  // A round thrashes if more than this share of its arrivals had only just left.
  static constexpr uint64_t kThrashingPercent = 50;
  // A loop over a little more than the window is worth recording, but only for this many rounds.
  static constexpr uint64_t kLongestLoop = 32;
  // One step of shrinking undoes one of growth.
  static constexpr size_t kGrowthPercent = 25;
  static constexpr size_t kShrinkPercent = 20;
  // Single pages thrash at a far higher cost than chunks, so they may widen the window further. A
  // round counts as single pages if a fault brings in fewer than this many on average.
  static constexpr uint64_t kMostPagesForSingleFault = 16;
  // A run with the same budget must hold the window and what it fetches ahead, so it can play only
  // what was recorded in about this share of it.
  static constexpr size_t kPlayablePercent = 60;
  // So the window exceeds that only if this many quarters of the arrivals come straight back, for
  // more rounds than a passing peak lasts.
  static constexpr uint64_t kSevereQuarters = 3;
  static constexpr int kRoundsToExceed = 6;

  size_t most_playable() const {
    return RoundDown(local_pages_ * kPlayablePercent / 100, kChunkPages);
  }
  size_t most_for_chunks() const { return std::min(most_playable(), kLargestForChunks); }
  bool may_exceed_playable() const {
    return pages_ > most_playable() || (pages_ == most_playable() && streak_ >= kRoundsToExceed);
  }

  size_t local_pages_;
  size_t pages_ = kSmallest;
  Traffic round_start_;
  int streak_ = 0;        // Rounds in a row that thrashed, or if negative, that did not.
  uint64_t looping_ = 0;  // Rounds in a row with mostly late returns.
};

}  // namespace farmem
