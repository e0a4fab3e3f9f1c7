// The private anonymous mappings of the program, and what it has asked of each.
#pragma once

#include <absl/functional/function_ref.h>
#include <sys/mman.h>

#include <map>
#include <optional>

#include "base/page_set.h"

namespace farmem {

struct Traits {
  int protection = PROT_NONE;
  bool paged = false;   // Has been writable. Until then it is only a reservation.
  bool heap = false;    // Lent by jemalloc, which expects it back as it was.
  bool locked = false;  // By mlock.
  bool kept = false;    // The kernel or libc touches it when no fault can be served.
  bool guard = false;   // By MADV_GUARD_INSTALL.
  bool dont_fork = false;
  bool wipe_on_fork = false;
  bool read_only = false;  // A hint, which may be wrong.
  uint32_t pins = 0;

  bool evictable() const { return paged && !locked && !kept && !guard && pins == 0; }
  bool operator==(const Traits&) const = default;
};

// What may be done with the pages of one chunk.
struct ChunkTraits {
  PageSet paged;
  PageSet evictable;
  PageSet movable;  // Protected exactly as frames are.
};

// Neighbours with equal traits are one region. Only changes allocate.
class RegionMap {
 public:
  struct Piece {
    PageRange range;
    std::optional<Traits> traits;  // Nothing between regions.
  };

  const Traits* Find(PageNo page) const;
  // The longest start of the range that lies in one region, or in none.
  Piece First(PageRange range) const;
  bool Overlaps(PageRange range) const;
  bool Overlaps(PageRange range, bool Traits::*trait) const;
  ChunkTraits Describe(PageNo chunk) const;

  // Visits the parts of regions that lie in the range.
  void ForEach(PageRange range, absl::FunctionRef<void(PageRange, const Traits&)> visit) const;
  // The same, for the longest runs of pages that `select` accepts.
  void ForEachRun(PageRange range, absl::FunctionRef<bool(const Traits&)> select,
                  absl::FunctionRef<void(PageRange)> visit) const;

  void Assign(PageRange range, const Traits& traits);
  void Erase(PageRange range);
  void Update(PageRange range, absl::FunctionRef<void(Traits&)> change);

  size_t paged_pages() const { return paged_pages_; }
  size_t pinned_pages() const { return pinned_pages_; }
  size_t bytes() const { return regions_.size() * 2 * sizeof(Map::value_type); }

 private:
  struct Region {
    PageNo first;
    Traits traits;
  };
  // By the end of each region.
  using Map = std::map<PageNo, Region>;

  void SplitAt(PageNo page);
  void JoinAt(PageNo page);

  Map regions_;
  size_t paged_pages_ = 0;
  size_t pinned_pages_ = 0;
};

}  // namespace farmem
