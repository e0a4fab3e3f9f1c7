// Follows the pointers of objects that the program has pointed out, a few hops ahead, and asks for
// their pages (Canvas's reference-based prefetching). Runs on the prefetch thread.
#pragma once

#include "runtime/pager/pager.h"

namespace farmem {

class PointerPrefetcher {
 public:
  explicit PointerPrefetcher(Pager& pager) : pager_(pager) {}

  void Start(const Hint& hint) FARMEM_LOCKED;
  // Returns whether it did anything.
  bool Step() FARMEM_UNLOCKED;

 private:
  struct Object {
    uintptr_t address;
    uint64_t pointers;  // A bit for each word.
    int hops;           // Still to go from here.
    bool asked;
  };
  enum class Next { kDrop, kWait, kRead };

  Next Consider(Object& object) FARMEM_LOCKED;
  void Read(const Object& object) FARMEM_UNLOCKED;
  void Add(const Object& object);

  Pager& pager_;
  BoundedVector<Object, 128> objects_;
  Fd memory_;
};

}  // namespace farmem
