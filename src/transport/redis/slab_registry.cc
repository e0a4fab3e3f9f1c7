#include "transport/redis/slab_registry.h"

#include <sys/stat.h>

#include <cerrno>

namespace farmem::redis {

SlabRegistry::SlabRegistry(SlabLocks locks) : locks_(std::move(locks)) {
  for (size_t slab = 0; slab < locks_.end(); ++slab) {
    if (locks_.Holds(slab)) names_.Set(SlabId(slab), ReadName(slab));
  }
}

SlabName SlabRegistry::ReadName(size_t slab) const {
  SlabName name;
  const bool whole = pread(locks_.file(), &name, sizeof name,
                           static_cast<off_t>(slab * sizeof name)) == sizeof name;
  return whole ? name : SlabName();
}

bool SlabRegistry::WriteName(size_t slab, const SlabName& name) {
  return pwrite(locks_.file(), &name, sizeof name, static_cast<off_t>(slab * sizeof name)) ==
         sizeof name;
}

// Moves the names of slabs that no one holds to `orphans_`. The caller has a write lock on the run.
void SlabRegistry::CollectOrphans(SlabRun run) {
  for (size_t slab = run.first; slab < run.end; ++slab) {
    const SlabName name = ReadName(slab);
    if (!name.empty() && WriteName(slab, {})) orphans_.push_back(name);
  }
}

absl::StatusOr<SlabId> SlabRegistry::Add(const SlabName& name) {
  const std::lock_guard lock(mutex_);
  const absl::StatusOr<size_t> slab = locks_.Claim();
  if (!slab.ok()) return slab.status();
  CollectOrphans(SlabRun::Of(*slab));
  if (!WriteName(*slab, name) || !locks_.Keep(*slab)) {
    const int error = errno;
    locks_.Release(*slab);
    return ErrnoStatus(error, "cannot note a slab in a memory file");
  }
  names_.Set(SlabId(*slab), name);
  return SlabId(*slab);
}

bool SlabRegistry::Remove(SlabId id) {
  const std::lock_guard lock(mutex_);
  const auto slab = static_cast<size_t>(id);
  if (!locks_.Holds(slab) || !locks_.Release(slab)) return false;
  names_.Set(id, {});
  locks_.IfUnheld(SlabRun::Of(slab), [&](SlabRun run) { CollectOrphans(run); });
  return true;
}

void SlabRegistry::RemoveAll() {
  const std::lock_guard lock(mutex_);
  locks_.ReleaseAll();
}

absl::StatusOr<Inheritance> SlabRegistry::Share() {
  const std::lock_guard lock(mutex_);
  return locks_.Share();
}

size_t SlabRegistry::MoveUnsharedToFront(std::span<SlabId> slabs) {
  const std::lock_guard lock(mutex_);
  return locks_.MoveUnsharedToFront(slabs);
}

SlabRegistry::Names SlabRegistry::List() {
  const std::lock_guard lock(mutex_);
  Names names;
  for (size_t slab = 0; slab < locks_.end(); ++slab) {
    if (!locks_.Holds(slab)) continue;
    (locks_.HoldsAlone(slab) ? names.alone : names.shared).push_back(names_.Find(SlabId(slab)));
  }
  return names;
}

std::vector<SlabName> SlabRegistry::Sample(size_t count) {
  const std::lock_guard lock(mutex_);
  std::vector<SlabName> names;
  const size_t step = locks_.end() / count + 1;
  for (size_t slab = 0; slab < locks_.end(); slab += locks_.Holds(slab) ? step : 1) {
    if (locks_.Holds(slab)) names.push_back(names_.Find(SlabId(slab)));
  }
  return names;
}

bool SlabRegistry::Has(const SlabName& name) {
  const std::lock_guard lock(mutex_);
  for (size_t slab = 0; slab < locks_.end(); ++slab) {
    if (names_.Find(SlabId(slab)) == name) return true;
  }
  return false;
}

std::vector<SlabName> SlabRegistry::TakeOrphans() {
  const std::lock_guard lock(mutex_);
  if (struct stat about; fstat(locks_.file(), &about) == 0) {
    locks_.ForEachUnheld(static_cast<size_t>(about.st_size) / sizeof(SlabName),
                         [&](SlabRun run) { CollectOrphans(run); });
  }
  return std::exchange(orphans_, {});
}

}  // namespace farmem::redis
