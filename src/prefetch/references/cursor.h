// Reads ahead in one array, and asks for the far pages that its next words lead to. Markers among
// those show how far the program has come. A cursor in the wrong place sees few of them, and so
// stays put.
#pragma once

#include "prefetch/references/fields.h"
#include "prefetch/references/search.h"

namespace farmem {

// What the cursors ask for.
struct ReferenceRequests {
  PrefetchList from_arrays;
  PrefetchList from_fields;
};

class ArrayCursor {
 public:
  // A cursor keeps three batches of pages asked for, with a marker in each.
  static constexpr size_t kBatch = 24;

  // What they share, since only one runs at a time.
  struct Scratch {
    ResidentMemory& memory;
    PageCopy words{};
    FarReferences far{};
  };

  // Times are counted in accesses.
  uint64_t last_used() const { return last_used_; }
  bool IsActive(uint64_t now) const;
  bool IsNear(const ArrayPlace& place) const;
  // Whether it waits for the next access, to read on.
  bool IsBlocked(uint64_t now) const { return blocked_ && IsActive(now); }
  // Whether the program has been following it for a while.
  bool IsFollowed() const { return followed_; }

  void MoveTo(const ArrayPlace& place, uint64_t now);
  // Returns whether it had foreseen the access.
  bool OnAccess(uintptr_t address, uint64_t now);
  // Returns whether it did anything.
  bool Step(Scratch& scratch, ReferenceRequests& out);
  // Looks for the misses in the objects that the program is at. Returns whether that taught it any.
  bool LearnFields(std::span<const uintptr_t> misses, Scratch& scratch);

 private:
  bool IsAhead(uintptr_t source, uintptr_t of) const {
    return place_.direction > 0 ? source > of : source < of;
  }
  bool IsByChance(const Reference& reference, uintptr_t address);
  bool HasRoom() const;
  void Ask(Reference reference, PrefetchList& out);
  void AskForArray(PageNo page, ResidentMemory& memory, PrefetchList& out);
  void ReadAhead(Scratch& scratch, PrefetchList& out);
  bool FollowFields(ResidentMemory& memory, PrefetchList& out);

  ArrayPlace place_;        // Of the first word that has not been read.
  uintptr_t position_ = 0;  // The last one that the program is known to have reached.
  PageNo array_asked_at_;   // Where it last asked for the array's own pages.
  bool behind_ = false;     // It is to read on when there is room.
  bool blocked_ = false;
  bool followed_ = false;
  uint64_t last_used_ = 0;
  size_t asked_ = 0;
  size_t exact_hits_ = 0;  // In a row.
  size_t fruitless_ = 0;   // Objects that it has read since it last asked, or saw an access.
  BoundedVector<Reference, PrefetchList::kCapacity> ahead_;
  FieldFollower fields_;
};

}  // namespace farmem
