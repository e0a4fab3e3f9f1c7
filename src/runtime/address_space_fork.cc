// The address space's part in a fork.
#include <cerrno>

#include "runtime/address_space.h"
#include "runtime/slab_keeper.h"

namespace farmem {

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

absl::Status AddressSpace::ShareForFork(absl::FunctionRef<absl::Status(Inheritance)> deliver) {
  absl::Status status;
  crew_->Run([&](const Mover&, Store& store) {
    // The only chance to thaw, for a parent that writes only while some child is alive.
    SlabKeeper(pager_, store).Thaw();
    absl::StatusOr<Inheritance> inheritance = store.Share();
    status = inheritance.ok() ? deliver(*std::move(inheritance)) : inheritance.status();
    const Pager::Lock lock(pager_);
    ledger_.slots.FreezeTaken();
  });
  ForEachInheritable(Loosen);
  return status;
}

void AddressSpace::ResumeAfterFork() {
  if (!paging()) return;
  ForEachInheritable(Fasten);
  const Pager::Lock lock(pager_);
  pager_.forking = false;
  pager_.NoteProgress();
  pager_.Wake(Role::kReclaimer);
}

void AddressSpace::ForEachInheritable(void (*advise)(PageRange)) {
  ledger_.regions.ForEachRun(
      PageTable::kEverything, [](const Traits& it) { return it.paged && !it.dont_fork; }, advise);
}

// This comes before anything is mapped in the child, where it could land in the holes.
void AddressSpace::DropWhatWasNotInherited(bool parent_was_paging) {
  lock_future_ = false;
  if (parent_was_paging) ledger_.ResetAfterFork();
  for (PageRange rest = PageTable::kEverything; !rest.empty();) {
    const RegionMap::Piece piece = ledger_.regions.First(rest);
    rest.first = piece.range.end;
    if (piece.traits == nullptr) continue;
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

absl::Status AddressSpace::TakeOver(Crew& crew) {
  crew_ = &crew;
  absl::Status status;
  const auto take_over = [&](const Mover& mover, PageRange run) {
    if (const int error = Register(mover, run)) {
      return status.Update(ErrnoStatus(error, "cannot register its memory"));
    }
    const bool looked = mover.inspector().ForEachPresent(run, [&](PageRange present) {
      const Pager::Lock lock(pager_);
      if (ledger_.Readopt(present)) return;
      status.Update(absl::DataLossError(
          "it touched far memory before farmem could take over; preload farmem, so that its fork "
          "handler runs first"));
    });
    if (!looked)
      status.Update(absl::FailedPreconditionError("it cannot see its pages; mount /proc"));
  };
  crew.Run([&](const Mover& mover, Store&) {
    ledger_.regions.ForEachRun(
        PageTable::kEverything, [](const Traits& it) { return it.paged; },
        [&](PageRange run) { take_over(mover, run); });
    const Pager::Lock lock(pager_);
    ledger_.table.ForEach(PageTable::kEverything,
                          [](Chunk& chunk, const PageSet&) { chunk.wanted = {}; });
  });
  for (const PageRange plug : std::exchange(plugs_, {})) raw::Unmap(plug);
  return status;
}

}  // namespace farmem
