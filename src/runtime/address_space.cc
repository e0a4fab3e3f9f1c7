#include "runtime/address_space.h"

#include <cerrno>

#include "base/log.h"
#include "uffd/abi.h"

namespace farmem {
namespace {

constexpr int kAccess = PROT_READ | PROT_WRITE | PROT_EXEC;

// Empty if the kernel would refuse the arguments, or has nothing to do.
PageRange RangeOf(const void* address, size_t bytes) {
  const PageRange range = PageRange::Covering(address, bytes);
  return range.pointer() == address ? range.Intersect(PageTable::kEverything) : PageRange();
}

PageRange RangeAt(long address, size_t bytes) {
  return RangeOf(reinterpret_cast<void*>(address), bytes);
}

bool IsPaged(const Traits& traits) { return traits.paged; }

}  // namespace

// Keeps the workers out of a range, and waits for those that are in it.
class AddressSpace::Fence {
 public:
  Fence(AddressSpace& space, PageRange range) : pager_(space.pager_) {
    {
      const Pager::Lock lock(pager_);
      pager_.fences.Push(range);
    }
    PageRange rest = range;
    space.WaitUntil([&] {
      while (const Chunk* const chunk = pager_.ledger.table.Next(rest)) {
        if (!chunk->busy.empty()) return false;
        rest.first = chunk->range().end;
      }
      pager_.shelf.Drop(range);
      return true;
    });
  }
  Fence(const Fence&) = delete;
  Fence& operator=(const Fence&) = delete;
  ~Fence() {
    const Pager::Lock lock(pager_);
    pager_.fences.Pop();
    pager_.NoteProgress();
    if (pager_.ledger.slots.may_have_empty_slab() || pager_.NeedsEviction()) {
      pager_.Wake(Role::kReclaimer);
    }
  }

 private:
  Pager& pager_;
};

// The condition runs under the lock.
void AddressSpace::WaitUntil(absl::FunctionRef<bool()> condition) {
  for (;; crew_->AwaitProgress()) {
    const Pager::Lock lock(pager_);
    if (condition()) return;
    pager_.WaitForProgress(Role::kProgram);
  }
}

void AddressSpace::StartPaging(Crew& crew) {
  crew_ = &crew;
  for (PageRange rest = PageTable::kEverything; !rest.empty();) {
    const RegionMap::Piece piece = ledger_.regions.First(rest);
    rest.first = piece.range.end;
    if (piece.traits == nullptr || !piece.traits->paged) continue;
    const Fence fence(*this, piece.range);
    Activate(piece.range, true);
  }
}

// A child of a fork that we do not see would read zeros, so it gets nothing instead.
void AddressSpace::Fasten(PageRange range) {
  raw::Advise(range, MADV_HUGEPAGE);
  raw::Advise(range, MADV_DONTFORK);
}

// A fork or a move leaves the memory unregistered for a moment. If it could have huge pages,
// khugepaged might then make one, with zeros for the far pages.
void AddressSpace::Loosen(PageRange range) {
  raw::Advise(range, MADV_NOHUGEPAGE);
  raw::Advise(range, MADV_DOFORK);
}

// An errand.
int AddressSpace::Register(const Mover& mover, PageRange range) {
  if (const Pager::Lock lock(pager_); !ledger_.table.Cover(range)) return ENOMEM;
  if (const int error = mover.userfault().Register(range)) return error;
  Fasten(range);
  return 0;
}

// The range is fenced, and its regions are marked as paged.
void AddressSpace::Activate(PageRange range, bool may_hold_pages) {
  if (!paging()) return;
  int error = 0;
  crew_->Run([&](const Mover& mover, Store&) {
    error = Register(mover, range);
    if (error != 0 || !may_hold_pages) return;
    const auto adopt = [&](PageRange present) {
      const Pager::Lock lock(pager_);
      ledger_.Adopt(present);
    };
    // Taking a missing page for resident is slow, but safe.
    if (!mover.inspector().ForEachPresent(range, adopt)) adopt(range);
  });
  if (error == 0) return;
  if (!std::exchange(warned_, true)) {
    Log(LogLevel::kWarn,
        "%zu bytes at %p stay in RAM, since they cannot be registered: %s; raise "
        "vm.max_map_count or ulimit -v",
        range.bytes(), static_cast<void*>(range.pointer()), ErrnoText(error));
  }
  Forget(range);
}

void AddressSpace::Forget(PageRange range) {
  const Pager::Lock lock(pager_);
  ledger_.Unmap(range);
}

void AddressSpace::Update(PageRange range, absl::FunctionRef<void(Traits&)> change) {
  const Pager::Lock lock(pager_);
  ledger_.regions.Update(range, change);
}

void AddressSpace::Add(PageRange range, int protection, bool may_hold_pages) {
  const Traits traits{.protection = protection & kAccess,
                      .paged = (protection & PROT_WRITE) != 0,
                      .exposed = (protection & kAccess) != 0,
                      .locked = lock_future_};
  {
    const Pager::Lock lock(pager_);
    ledger_.Unmap(range);
    ledger_.regions.Assign(range, traits);
    if (ledger_.allocations) ledger_.allocations->Add(range.first, range.bytes());
  }
  if (traits.paged) Activate(range, may_hold_pages);
}

bool AddressSpace::IsManaged(int flags) {
  return (flags & (MAP_TYPE | MAP_ANONYMOUS | MAP_GROWSDOWN | MAP_HUGETLB | MAP_LOCKED)) ==
         (MAP_PRIVATE | MAP_ANONYMOUS);
}

long AddressSpace::Map(void* address, size_t bytes, int protection, int flags, int fd,
                       off_t offset) {
  const bool fixed = (flags & MAP_FIXED) != 0;
  const PageRange replaced = fixed ? RangeOf(address, bytes) : PageRange();
  // A small patch on someone else's mapping, such as a guard on a stack of libc's, would be
  // unmapped with it, and we would never know.
  const bool patch = fixed && bytes < kChunkSize && !ledger_.regions.Overlaps(replaced) &&
                     raw::Syscall(SYS_msync, address, bytes, MS_ASYNC) == 0;

  const Fence old_fence(*this, replaced);
  const long result = raw::Syscall(SYS_mmap, address, bytes, protection, flags, fd, offset);
  if (raw::Failed(result)) return result;
  const PageRange range = RangeAt(result, bytes);
  const Fence fence(*this, range);
  if (IsManaged(flags) && !patch) {
    // Another thread may already have touched a known address.
    Add(range, protection, fixed || (flags & MAP_POPULATE) != 0);
  } else {
    Forget(range);
  }
  return result;
}

PageRange AddressSpace::MapChunks(size_t bytes, size_t alignment) {
  const PageRange range = raw::Map(RoundUp(bytes, kChunkSize), std::max(alignment, kChunkSize));
  const Fence fence(*this, range);
  if (!range.empty()) Add(range, PROT_READ | PROT_WRITE, false);
  return range;
}

long AddressSpace::Unmap(void* address, size_t bytes) {
  const PageRange range = RangeOf(address, bytes);
  const Fence fence(*this, range);
  const long result = raw::Syscall(SYS_munmap, address, bytes);
  if (result == 0) Forget(range);
  return result;
}

long AddressSpace::Remap(void* address, size_t old_bytes, size_t new_bytes, int flags,
                         void* target) {
  const PageRange old = RangeOf(address, old_bytes);
  // A mapping that grows in place is registered at once.
  const Fence old_fence(*this, RangeOf(address, std::max(old_bytes, new_bytes)));
  std::optional<Fence> new_fence;
  if ((flags & MREMAP_FIXED) != 0) new_fence.emplace(*this, RangeOf(target, new_bytes));
  // The kernel joins a moved mapping to equal neighbours, and then unregisters them with it, so
  // that their far pages would read as zeros. Loosening also makes it unequal.
  const auto if_movable = [&](PageRange range, void (*advise)(PageRange)) {
    if (!paging() || (flags & MREMAP_MAYMOVE) == 0) return;
    ledger_.regions.ForEachRun(range, IsPaged, advise);
  };
  if_movable(old, Loosen);
  const long result = raw::Syscall(SYS_mremap, address, old_bytes, new_bytes, flags, target);
  if (raw::Failed(result)) {
    if_movable(old, Fasten);
    return result;
  }

  const PageRange now = RangeAt(result, new_bytes);
  const bool moved = now.first != old.first;
  if (moved && !new_fence) new_fence.emplace(*this, now);
  const PageRange kept = PageRange::Of(old.first, std::min(old.pages(), now.pages()));
  const PageRange grown{now.first + kept.pages(), now.end};
  const auto shifted = [&](PageRange part) {
    return PageRange::Of(now.first + (part.first - old.first), part.pages());
  };

  int error = 0;
  {
    const Pager::Lock lock(pager_);
    if (ledger_.allocations) ledger_.allocations->Add(now.first, now.bytes());
    ledger_.Unmap(moved ? now : grown);
    ledger_.Unmap({kept.end, old.end});
    if (const Traits* last = kept.empty() ? nullptr : ledger_.regions.Find(kept.end + -1)) {
      Traits fresh = *last;
      fresh.pins = 0;
      ledger_.regions.Assign(grown, fresh);
    }
    for (PageRange rest = kept; moved && !rest.empty();) {
      const RegionMap::Piece piece = ledger_.regions.First(rest);
      rest.first = piece.range.end;
      if (piece.traits == nullptr) continue;
      Traits traits = *piece.traits;
      traits.pins = 0;  // They are held, and released, by address.
      ledger_.regions.Assign(shifted(piece.range), traits);
    }
    ledger_.regions.ForEachRun(now, IsPaged, [&](PageRange run) {
      if (paging() && !ledger_.table.Cover(run)) error = ENOMEM;
    });
    if (moved && error == 0) {
      ledger_.Relocate(kept, now.first);
      if ((flags & MREMAP_DONTUNMAP) == 0) ledger_.Unmap(kept);
    }
  }
  if (!moved) if_movable(now, Fasten);
  if (moved && paging() && error == 0 && ledger_.regions.Overlaps(now)) {
    crew_->Run([&](const Mover& mover, Store&) {
      // MREMAP_DONTUNMAP leaves the old mapping, which the new one may have joined.
      for (const PageRange range : {now, kept}) {
        ledger_.regions.ForEachRun(range, IsPaged, [&](PageRange run) {
          if (error == 0) error = Register(mover, run);
        });
      }
    });
  }
  if (error != 0) {
    Die(ErrnoStatus(error, "cannot follow far memory to its new address; raise ulimit -v"));
  }
  return result;
}

// The kernel stops at the first mapping that it refuses, so going piece by piece tells us where.
long AddressSpace::Protect(void* address, size_t bytes, int protection, int key) {
  const auto call = [&](const void* start, size_t length) {
    return key < 0 ? raw::Syscall(SYS_mprotect, start, length, protection)
                   : raw::Syscall(SYS_pkey_mprotect, start, length, protection, key);
  };
  const PageRange range = RangeOf(address, bytes);
  if (!ledger_.regions.Overlaps(range) || range.bytes() < bytes) return call(address, bytes);

  const Fence fence(*this, range);
  for (PageRange rest = range; !rest.empty();) {
    const RegionMap::Piece piece = ledger_.regions.First(rest);
    rest.first = piece.range.end;
    if (piece.traits != nullptr && !piece.traits->paged && (protection & PROT_WRITE) != 0) {
      const bool exposed = piece.traits->exposed;
      Update(piece.range, [](Traits& traits) { traits.paged = true; });
      Activate(piece.range, exposed);
    }
    if (const long result = call(piece.range.pointer(), piece.range.bytes())) return result;
    Update(piece.range, [&](Traits& traits) {
      traits.protection = protection & kAccess;
      traits.exposed |= traits.protection != PROT_NONE;
    });
  }
  return 0;
}

long AddressSpace::Advise(void* address, size_t bytes, int advice) {
  const PageRange range = RangeOf(address, bytes);
  if (!ledger_.regions.Overlaps(range) || range.bytes() < bytes) {
    return raw::Syscall(SYS_madvise, address, bytes, advice);
  }
  const Fence fence(*this, range);
  long outcome = 0;
  for (PageRange rest = range; !rest.empty();) {
    const RegionMap::Piece piece = ledger_.regions.First(rest);
    rest.first = piece.range.end;
    const long result = piece.traits == nullptr
                            ? raw::Advise(piece.range, advice)
                            : AdvisePiece(piece.range, Traits(*piece.traits), advice);
    if (result != 0) outcome = result;
    if (result != 0 && result != -ENOMEM) break;  // The kernel goes on past a hole.
  }
  return outcome;
}

long AddressSpace::AdvisePiece(PageRange range, const Traits& traits, int advice) {
  const bool ours = paging() && traits.paged;
  const bool is_fork_advice = advice == MADV_DONTFORK || advice == MADV_DOFORK;
  // The pager chooses page sizes, and hides the memory from forks that it does not see.
  const bool skip = ours && (is_fork_advice || advice == MADV_HUGEPAGE ||
                             advice == MADV_NOHUGEPAGE || advice == abi::kMadviseCollapse);
  // Pages that were freed lazily could vanish at any later time, even after paging has started.
  const long result = skip ? 0 : raw::Advise(range, advice == MADV_FREE ? MADV_DONTNEED : advice);
  if (result != 0) return result;

  if (is_fork_advice) {
    Update(range, [&](Traits& it) { it.dont_fork = advice == MADV_DONTFORK; });
  } else if (advice == MADV_WIPEONFORK || advice == MADV_KEEPONFORK) {
    Update(range, [&](Traits& it) { it.wipe_on_fork = advice == MADV_WIPEONFORK; });
  } else if (advice == MADV_DONTNEED || advice == MADV_FREE ||
             advice == abi::kMadviseDontNeedLocked || advice == abi::kMadviseGuardInstall) {
    const Pager::Lock lock(pager_);
    ledger_.Discard(range);
  }
  return 0;
}

void AddressSpace::Restrain(PageRange range, absl::FunctionRef<void(Traits&)> change) {
  if (!ledger_.regions.Overlaps(range)) return;
  const Fence fence(*this, range);
  Update(range, change);
}

void AddressSpace::Release(PageRange range, absl::FunctionRef<void(Traits&)> change) {
  const Pager::Lock lock(pager_);
  ledger_.regions.Update(range, change);
  // Short pins come and go all the time, and must not make a failing store be tried each time.
  if (range.pages() > kChunkPages) {
    for (Section& section : ledger_.sections()) section.budget.CancelOverdraft();
  }
  if (pager_.NeedsEviction()) pager_.Wake(Role::kReclaimer);
}

long AddressSpace::Lock(PageRange range, long number, long first, size_t second, unsigned third) {
  const Fence fence(*this, range);
  const long result = raw::Syscall(number, first, second, third);
  if (result == 0) Update(range, [](Traits& traits) { traits.locked = true; });
  return result;
}

void AddressSpace::Unlock(PageRange range) {
  Release(range, [](Traits& traits) { traits.locked = false; });
}

void AddressSpace::KeepAsThreadStack(PageRange range) {
  Restrain(range, [](Traits& traits) { traits.thread_stack = true; });
}

void AddressSpace::Pin(PageRange range) {
  Restrain(range, [](Traits& traits) { ++traits.pins; });
}

bool AddressSpace::Unpin(PageRange range) {
  bool pinned = true;
  ledger_.regions.ForEach(range, [&](PageRange, const Traits& it) { pinned &= it.pins > 0; });
  if (pinned) Release(range, [](Traits& traits) { --traits.pins; });
  return pinned;
}

void AddressSpace::NoteAsynchronousIo() {
  const Fence fence(*this, PageTable::kEverything);
  const Pager::Lock lock(pager_);
  pager_.NoteAsynchronousIo();
}

void AddressSpace::SetReadOnly(PageRange range, bool read_only) {
  const Pager::Lock lock(pager_);
  ledger_.regions.Update(range, [&](Traits& traits) { traits.read_only = read_only; });
  ledger_.table.ForEach(range, [](Chunk& chunk, const PageSet&) { chunk.written_anyway = false; });
}

// By section.
std::array<size_t, kMostSections + 1> AddressSpace::PinnedPagesWith(PageRange range) const {
  const Pager::Lock lock(pager_);
  std::array<size_t, kMostSections + 1> pinned{ledger_.regions.pinned_pages()};
  const auto sort = [&](PageRange part) {
    ledger_.table.ForEach(part, [&](const Chunk& chunk, const PageSet& pages) {
      pinned[0] -= pages.count();
      pinned[static_cast<size_t>(chunk.section)] += pages.count();
    });
  };
  ledger_.regions.ForEach(range, [&](PageRange part, const Traits& traits) {
    if (!traits.paged || traits.pins > 0) return;
    pinned[0] += part.pages();
    sort(part);
  });
  if (ledger_.sections().size() == 1) return pinned;
  ledger_.regions.ForEachRun(
      PageTable::kEverything, [](const Traits& it) { return it.paged && it.pins > 0; }, sort);
  return pinned;
}

bool AddressSpace::HasRoomToPin(PageRange range, size_t local_pages) const {
  const std::array pinned = PinnedPagesWith(range);
  for (size_t id = 1; id < ledger_.sections().size(); ++id) {
    const size_t budget = ledger_.sections()[id].spec.budget_bytes / kPageSize;
    if (pinned[id] > budget) return false;
    local_pages -= budget;
  }
  return pinned[0] <= local_pages;
}

PageRange AddressSpace::FirstFar(PageRange range) {
  const Pager::Lock lock(pager_);
  while (const Chunk* const chunk = ledger_.table.Next(range)) {
    const PageSet::Run run = (chunk->far() & PageSet::Within(chunk->first, range)).NextRun(0);
    if (!run.empty()) return run.In(chunk->first);
    range.first = chunk->range().end;
  }
  return {};
}

}  // namespace farmem
