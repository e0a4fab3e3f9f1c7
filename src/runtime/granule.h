#pragma once

#include <algorithm>
#include <utility>

#include "base/page_set.h"

namespace farmem {

// Notices a chunk that keeps coming in whole for the sake of some of its pages, as under a scatter
// to many rows. Those might all fit as small pages, where the chunks thrash. Reads are invisible,
// so the signs are that the same part of the chunk is written round after round, or that pages
// which were filled in advance leave unused, between others that were written. Starts as all zeros.
class Granule {
 public:
  bool may_be_whole() const { return sparse_rounds_ < kRoundsToTrial; }
  // The opposite case: strided passes brought it in page by page, and wrote nearly all of it.
  bool fills_up() const { return full_rounds_ > 0; }

  void OnRewrite(const PageSet& dirty, bool came_whole) {
    if (dirty.count() >= kChunkPages * 3 / 4 && (fills_up() || !came_whole)) {
      if (!may_be_whole()) *this = {};  // All of it is used, so the trial has nothing to save.
      full_rounds_ = kRoundsToForget;
    } else if (fills_up()) {
      --full_rounds_;
    }
  }

  void OnEviction(const PageSet& taken, const PageSet& dirty, const PageSet& zeros) {
    if (sparse_rounds_ >= 0 && !dirty.empty() && zeros.count() > taken.count() / 4 &&
        dirty.Next(zeros.Next(0)) < kChunkPages) {
      sparse_rounds_ = kRoundsToTrial;
    }
    if (!taken.full() || !may_be_whole()) return;
    const size_t again = (dirty & std::exchange(last_dirty_, dirty)).count();
    const bool sparse = again > dirty.count() / 2 && dirty.count() <= kChunkPages * 5 / 8;
    sparse_rounds_ =
        static_cast<int16_t>(sparse ? sparse_rounds_ + 1 : std::min<int>(sparse_rounds_, 0));
  }

  // The trial ends if the chunk is used densely after all, or its small pages thrash too.
  void OnMiss(size_t index, const PageSet& resident) {
    if (may_be_whole()) return;
    const size_t last = std::exchange(last_miss_, static_cast<uint16_t>(index));
    const PageSet::Run between{std::min(index, last) + 1, std::max(index, last)};
    // A sweep passes unseen over what the scatter left behind.
    if (between.first == between.end) {
      ++in_order_;
    } else if (index == last || !(PageSet::Of(between) - resident).empty()) {
      in_order_ = 0;
    }
    const bool thrashing = ++misses_ > 4 * kChunkPages;
    if (in_order_ < kDenseRun && !thrashing) return;
    *this = {};
    if (thrashing) sparse_rounds_ = -kRoundsAfterFailure;
  }

 private:
  static constexpr int kRoundsToTrial = 2;
  // These cost more than a trial that fails.
  static constexpr int kRoundsAfterFailure = 256;
  static constexpr int kDenseRun = 12;
  // A stream that runs past its end makes one round say nothing.
  static constexpr uint8_t kRoundsToForget = 2;

  PageSet last_dirty_;
  int16_t sparse_rounds_;
  uint16_t misses_;
  uint16_t last_miss_;
  uint8_t in_order_;
  uint8_t full_rounds_;
};

}  // namespace farmem
