// Which slabs this process holds, and what they are called in Redis.
//
// A process family lives on one host, so Redis need not know who holds what. The family shares a
// file in memory that lists each slab's name, and holds slabs by locks on it.
#pragma once

#include <mutex>
#include <vector>

#include "transport/file/slab_locks.h"
#include "transport/redis/keys.h"
#include "transport/slab_directory.h"

namespace farmem::redis {

// Any thread may call any method. None of them talks to Redis.
class SlabRegistry {
 public:
  explicit SlabRegistry(SlabLocks locks);

  const SlabDirectory<SlabName>& directory() const { return names_; }

  absl::StatusOr<SlabId> Add(const SlabName& name);
  bool Remove(SlabId slab);  // Fails if it is not held.
  void RemoveAll();
  absl::StatusOr<Inheritance> Share();
  size_t MoveUnsharedToFront(std::span<SlabId> slabs);

  struct Names {
    std::vector<SlabName> alone;
    std::vector<SlabName> shared;
  };
  Names List();
  // At most `count`, spread over all.
  std::vector<SlabName> Sample(size_t count);
  bool Has(const SlabName& name);

  // The slabs that no one in the family holds any more. Each is given to one caller, to delete.
  std::vector<SlabName> TakeOrphans();

 private:
  SlabName ReadName(size_t slab) const;
  bool WriteName(size_t slab, const SlabName& name);
  void CollectOrphans(SlabRun run);

  std::mutex mutex_;
  SlabLocks locks_;
  SlabDirectory<SlabName> names_;
  std::vector<SlabName> orphans_;
};

}  // namespace farmem::redis
