// Names for pages that hold from one run to the next, wherever the kernel puts them.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "base/units.h"

namespace farmem {

// The `nth` allocation of exactly this size. Allocations of other sizes do not disturb it.
struct AllocationName {
  uint64_t bytes = 0;
  uint32_t nth = 0;

  bool operator==(const AllocationName&) const = default;
  bool operator<(const AllocationName& other) const {
    return std::pair(bytes, nth) < std::pair(other.bytes, other.nth);
  }
};

// The large allocations of one run. A later one hides what it overlaps, so nothing need be said of
// those that are freed, and an array hides the part of the heap that it lies in. Only Add
// allocates.
class Allocations {
 public:
  // Smaller blocks are named by their place in the heap or mapping that holds them.
  static constexpr size_t kSmallest = 256 * kKiB;
  // It bounds the memory that names take. Later allocations go unnamed.
  static constexpr size_t kMost = size_t{1} << 20;

  struct Allocation {
    AllocationName name;
    PageNo base;
  };

  void Add(PageNo base, uint64_t bytes);

  // Null if the page has no name. Valid until the next Add.
  const Allocation* Holding(PageNo page) const;
  // Visits each allocation once for every stretch of it that shows in the range.
  template <typename Visit>
  void ForEachIn(PageRange range, Visit visit) const {
    for (auto it = pieces_.upper_bound(range.first);
         it != pieces_.end() && it->second.first < range.end; ++it)
      visit(it->second.allocation);
  }
  // Nothing if it has not been made yet.
  std::optional<PageNo> BaseOf(AllocationName name) const;

 private:
  struct Piece {
    PageNo first;
    Allocation allocation;
  };

  void SplitAt(PageNo page);

  std::map<PageNo, Piece> pieces_;  // By their ends.
  std::map<uint64_t, std::vector<PageNo>> bases_;
  size_t count_ = 0;
};

}  // namespace farmem
