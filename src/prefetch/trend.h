// Leap's majority-trend prefetcher (Al Maruf and Chowdhury, USENIX ATC 2020).
#pragma once

#include "prefetch/per_thread.h"
#include "prefetch/policy.h"

namespace farmem {

// The recent differences between accessed pages, and their majority: the paper's Algorithm 1.
class TrendDetector {
 public:
  // A longer history tolerates more noise, and more splits find a new trend sooner.
  static constexpr size_t kMaxHistory = 32;
  static constexpr size_t kSplits = 8;

  // The search starts with the newest `history / splits` differences.
  explicit TrendDetector(size_t history = kMaxHistory, size_t splits = kSplits)
      : history_(history), smallest_window_(history / splits) {}

  void Record(PageNo page);
  std::optional<int64_t> Trend() const;
  int64_t newest() const { return Delta(0); }

 private:
  int64_t Delta(size_t age) const { return deltas_[(head_ + history_ - age) % history_]; }

  size_t history_;
  size_t smallest_window_;
  std::array<int64_t, kMaxHistory> deltas_{};
  size_t head_ = 0;
  std::optional<PageNo> last_;
};

// How many pages to ask for at a miss: the first half of the paper's Algorithm 2.
class TrendWindow {
 public:
  explicit TrendWindow(uint32_t largest) : largest_(largest) {}
  void CountHit() { ++hits_; }
  uint32_t Next(bool follows_trend);

 private:
  uint32_t largest_;
  uint32_t size_ = 0;
  uint32_t hits_ = 0;
};

// The paper's Algorithm 2, for one thread.
class TrendPrefetcher {
 public:
  // The paper's largest window.
  static constexpr uint32_t kLargestWindow = 8;

  // Returns the prefetched pages that the thread has now used and left behind.
  Prefetch OnAccess(const Access& access, PrefetchList& out);

 private:
  Prefetch InferHits(const Access& access);

  TrendDetector detector_;
  TrendWindow window_{kLargestWindow};
  int32_t last_trend_ = 0;
  Prefetch request_;     // The latest.
  uint32_t used_ = 0;    // How many of its pages are known to have been used,
  uint32_t passed_ = 0;  // and to have been left behind.
};

// Leap with its eager eviction: prefetched pages that have been used are the first to leave.
class TrendPolicy final : public PrefetchPolicy {
 public:
  void OnAccess(const Access& access, PrefetchList& out) override {
    out.NoteUsed(prefetchers_.Of(access.thread).OnAccess(access, out));
  }

 private:
  PerThread<TrendPrefetcher> prefetchers_;
};

}  // namespace farmem
