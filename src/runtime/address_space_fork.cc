// The address space's part in a fork.
#include <cerrno>

#include "runtime/address_space.h"
#include "runtime/slab_keeper.h"
#include "uffd/mappings.h"

namespace farmem {
namespace {

bool IsInheritable(const Traits& traits) { return traits.paged && !traits.dont_fork; }

}  // namespace

void AddressSpace::HoldForFork() {
  if (!paging()) return;
  // Without the first wait, one fork after another would starve the reclaimer.
  WaitUntil([&] {
    pager_.forking = pager_.HasRoomInAll(0);
    if (!pager_.forking) pager_.Wake(Role::kReclaimer);
    return pager_.forking;
  });
  WaitUntil([&] { return ledger_.totals().leaving == 0; });
}

void AddressSpace::ShareForFork(absl::FunctionRef<void(absl::StatusOr<Inheritance>)> deliver) {
  crew_->Run([&](const Mover&, Store& store) {
    // The kernel reports neither of these, and the child depends on both.
    ForEachKernelMapping(Detail::kFlags, [&](const KernelMapping& mapping) {
      if (!mapping.private_anonymous) return;
      Update(mapping.range, [&](Traits& traits) {
        traits.protection = mapping.protection;
        traits.wipe_on_fork = mapping.wipe_on_fork;
      });
    });
    // The only chance to thaw, for a parent that writes only while some child is alive.
    SlabKeeper(pager_, store).Thaw();
    deliver(store.Share());
    const Pager::Lock lock(pager_);
    ledger_.slots.FreezeTaken();
  });
}

long AddressSpace::Fork(absl::FunctionRef<long()> call) {
  const Fence fence(*this, PageTable::kEverything);
  long result = 0;
  WaitUntil([&] {
    if (!pager_.events->empty()) return false;
    ledger_.regions.ForEachRun(PageTable::kEverything, IsInheritable, Loosen);
    result = call();
    if (result != 0) ledger_.regions.ForEachRun(PageTable::kEverything, IsInheritable, Fasten);
    return true;
  });
  return result;
}

void AddressSpace::ResumeAfterFork() {
  if (!paging()) return;
  const Pager::Lock lock(pager_);
  pager_.forking = false;
  pager_.NoteProgress();
  pager_.Wake(Role::kReclaimer);
}

void AddressSpace::ForEachInheritable(void (*advise)(PageRange)) {
  const Pager::Lock lock(pager_);
  ledger_.regions.ForEachRun(PageTable::kEverything, IsInheritable, advise);
}

// This comes before anything is mapped in the child, where it could land in the holes.
void AddressSpace::DropWhatWasNotInherited(bool parent_was_paging) {
  lock_future_ = false;
  if (parent_was_paging) ledger_.ResetAfterFork();
  pager_.forking = parent_was_paging;
  for (PageRange rest = PageTable::kEverything; !rest.empty();) {
    const RegionMap::Piece piece = ledger_.regions.First(rest);
    rest.first = piece.range.end;
    if (!piece.traits) continue;
    if (piece.traits->dont_fork) {
      ledger_.Unmap(piece.range);
      if (parent_was_paging) Plug(piece.range);
      continue;
    }
    if (piece.traits->wipe_on_fork) ledger_.Discard(piece.range);
    ledger_.regions.Update(piece.range, [](Traits& traits) { traits.locked = false; });
  }
}

// The program knows of the hole, and may map over it, so the new threads' buffers must keep out.
void AddressSpace::Plug(PageRange hole) {
  const long plug =
      raw::Syscall(SYS_mmap, hole.pointer(), hole.bytes(), PROT_NONE,
                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0);
  if (!raw::Failed(plug)) plugs_.push_back(hole);
}

void AddressSpace::Unplug() {
  for (const PageRange plug : std::exchange(plugs_, {})) raw::Unmap(plug);
}

// Another thread of the parent may have been unmapping a range, which is then no one's here.
int AddressSpace::RegisterInherited(const Userfault& userfault) {
  int error = 0;
  ledger_.regions.ForEachRun(PageTable::kEverything, IsInheritable, [&](PageRange run) {
    if (error == 0) error = userfault.Register(run);
    if (error == 0) Fasten(run);
    if (error != 0 && raw::Syscall(SYS_msync, run.pointer(), run.bytes(), MS_ASYNC) == -ENOMEM)
      error = 0;
  });
  return error;
}

void AddressSpace::TakeOver(Crew& crew) {
  crew_ = &crew;
  {
    const Pager::Lock lock(pager_);
    ledger_.table.ForEach(PageTable::kEverything, [&](Chunk& chunk, const PageSet&) {
      chunk.had_small_pages |= !chunk.wanted.empty();
      ledger_.MarkResident(chunk, std::exchange(chunk.wanted, {}));
    });
  }
  Unplug();
  ResumeAfterFork();
}

}  // namespace farmem
