// What the other prefetchers are measured against. Both ask for 4 KiB pages, and only at a miss.
#pragma once

#include "prefetch/policy.h"

namespace farmem {

// Next-N-line: the pages that follow each miss, whatever came before.
class NextPolicy final : public PrefetchPolicy {
 public:
  // As many as the largest windows of `readahead` and `trend`.
  static constexpr uint32_t kPages = 8;

  void OnAccess(const Access& access, PrefetchList& out) override {
    if (access.missed()) out.Add({access.page + 1, 1, kPages, std::nullopt});
  }
};

// The policy of Linux's swap read-ahead by virtual address, at the default vm.page-cluster of 3.
//
// Linux counts hits at minor faults. A fault costs us far more, so they are inferred from where
// the next miss falls, and checked now and then with a marker. Linux keeps a window for each
// mapping. A policy sees no mappings, so accesses that lie close together stand for one.
class ReadaheadPolicy final : public PrefetchPolicy {
 public:
  static constexpr int64_t kLargestWindow = 8;

  void OnAccess(const Access& access, PrefetchList& out) override;

 private:
  // It bounds the search that each access makes.
  static constexpr size_t kMostAreas = 32;

  // Stands for one mapping.
  struct Area {
    PageNo last;       // The latest access, seen or inferred.
    PageRange asked;   // At the latest miss, with the page that missed.
    int64_t size = 0;  // Of that window, before it was clipped.
    int64_t hits = 0;
    std::optional<PageNo> marker;  // While it has not been hit.
    uint64_t same_kind = 0;  // Windows since the kind changed: ahead of the miss, or around it.
    bool ahead = false;
    uint64_t last_used = 0;

    void InferHitsBefore(PageNo page);
    int64_t NextSize(PageNo miss) const;
  };

  Area& AreaOf(PageNo page);

  std::array<Area, kMostAreas> areas_;
  uint64_t clock_ = 0;
};

}  // namespace farmem
