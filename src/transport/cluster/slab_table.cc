#include "transport/cluster/slab_table.h"

#include <cerrno>
#include <new>

namespace farmem::cluster {

Slab& SlabTable::operator[](SlabId id) {
  const auto index = static_cast<size_t>(id);
  return reinterpret_cast<Slab*>(leaves_[index / kLeafSlabs].get())[index % kLeafSlabs];
}

Slab* SlabTable::Find(SlabId id) {
  return static_cast<size_t>(id) < size_ && (*this)[id].held ? &(*this)[id] : nullptr;
}

absl::StatusOr<SlabId> SlabTable::FirstFreeId() {
  while (Find(SlabId(lowest_free_)) != nullptr) ++lowest_free_;
  FARMEM_RETURN_IF_ERROR(GrowTo(lowest_free_ + 1));
  return SlabId(lowest_free_);
}

absl::Status SlabTable::GrowTo(size_t size) {
  if (size > kMaxSlabs) return absl::ResourceExhaustedError("a process has at most 16 TiB far");
  for (; size_ < size; ++size_) {
    if (size_ == leaves_.size() * kLeafSlabs) {
      Mapping leaf = MapAligned(RoundUp(kLeafSlabs * sizeof(Slab), kPageSize));
      if (leaf == nullptr) return ErrnoStatus(errno, "raise ulimit -v: cannot map a table");
      leaves_.push_back(std::move(leaf));
    }
    new (&(*this)[SlabId(size_)]) Slab();
  }
  return absl::OkStatus();
}

void SlabTable::Release(SlabId id) {
  (*this)[id] = Slab();
  lowest_free_ = std::min(lowest_free_, static_cast<size_t>(id));
}

}  // namespace farmem::cluster
