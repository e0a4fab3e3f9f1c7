// Which member has which page. Guarded by the state's lock.
#pragma once

#include <array>
#include <vector>

#include "base/page_set.h"
#include "transport/cluster/member.h"
#include "transport/mapping.h"

namespace farmem::cluster {

// Some of the pages of one slab, and consecutive ones.
using SlabPageSet = PageBitset<kSlabPages>;
using PageRun = SlabPageSet::Run;

inline PageRun PagesOf(const Transfer& transfer) {
  return {transfer.first_page, transfer.first_page + transfer.pages};
}

// Room for each replica, and for its replacement.
inline constexpr size_t kMaxCopies = 2 * kMaxReplicas;

// A member's slab that stands for one of the cluster's.
struct Copy {
  Session* session = nullptr;  // Null while this slot is unused.
  SlabId id{};
  uint32_t users = 0;      // Transfers and calls in flight.
  bool shared = false;     // A relative may hold it too.
  bool read_only = false;  // It must not be written to.
  // The written pages whose latest bytes it may lack. These are never read from it.
  SlabPageSet missing;

  bool exists() const { return session != nullptr && !session->lost; }
  bool up() const { return session != nullptr && session->up(); }
  bool writable() const { return session != nullptr && session->writable() && !read_only; }
  // Whether it is to be replaced, even if its member is up.
  bool leaving() const {
    return !session->writable() || session->draining || (read_only && !missing.empty());
  }
};

struct Slab {
  bool held = false;
  SlabPageSet written;
  SlabPageSet writing;  // By the cluster's user, now.
  PageRun copying{};    // By the rebuilder, now. Writes wait for it.
  std::array<Copy, kMaxCopies> copies;

  size_t unused_slots() const {
    return static_cast<size_t>(std::ranges::count(copies, nullptr, &Copy::session));
  }
};

// Slabs never move. They are kept out of the heap, which is too small for the largest table.
class SlabTable {
 public:
  // One more than the highest id so far.
  size_t size() const { return size_; }
  Slab& operator[](SlabId id);
  // Null unless it is held.
  Slab* Find(SlabId id);

  // The lowest id that is not held. Its slab is blank.
  absl::StatusOr<SlabId> FirstFreeId();
  absl::Status GrowTo(size_t size);
  void Release(SlabId id);

 private:
  static constexpr size_t kLeafSlabs = 256;

  std::vector<Mapping> leaves_;
  size_t size_ = 0;
  size_t lowest_free_ = 0;  // No lower id is free.
};

}  // namespace farmem::cluster
