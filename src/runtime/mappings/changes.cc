#include "runtime/mappings/changes.h"

#include "uffd/mappings.h"

namespace farmem {
namespace {

// A mapping can land where another thread's has just left, and be reported first.
size_t NextChange(Ledger& ledger, const Events& events, size_t count) FARMEM_LOCKED {
  const Change first = *events.At(0);
  if (!ledger.regions().Overlaps(first.target(), &Traits::paged)) return 0;
  for (size_t i = 1; i < count; ++i) {
    const Change later = *events.At(i);
    const bool frees = later.kind == Change::Kind::kUnmap || later.kind == Change::Kind::kMove;
    if (frees && ledger.regions().Overlaps(later.range.Intersect(first.target()), &Traits::paged))
      return i;
  }
  return 0;
}

void AdoptGrowth(Pager& pager, const Mover& mover, PageNo page) {
  std::optional<uint64_t> before;
  if (const Pager::Lock lock(pager); !(before = pager.fences_lifted())) return;
  KernelMapping grown;
  ForEachKernelMapping(Detail::kRanges, [&](const KernelMapping& mapping) {
    if (mapping.range.Contains(page) && mapping.private_anonymous) grown = mapping;
  });
  if (grown.range.empty() ||
      mover.events().Retry([&] { return mover.userfault().Touch(page); }) != EEXIST) {
    return;
  }
  RegionMap::Piece gap;
  {
    // If a mapping call has come between, the list is out of date. The next fault tries again.
    const Pager::Lock lock(pager);
    if (pager.fences_lifted() != before) return;
    for (PageRange rest = grown.range; rest.Contains(page); rest.first = gap.range.end)
      gap = pager.ledger().regions().First(rest);
    if (gap.traits || !pager.ledger().table().Cover(gap.range)) return;
    pager.ledger().regions().Assign(gap.range, {.protection = grown.protection, .paged = true});
  }
  AdoptPresentPages(pager, mover.inspector(), gap.range);
}

// Returns false if a worker is in the way.
bool Apply(Pager& pager, const Change& change) FARMEM_LOCKED {
  Ledger& ledger = pager.ledger();
  if (!ledger.IsIdle(change.range) || !ledger.IsIdle(change.target())) return false;
  pager.staging().Drop(change.range);
  pager.staging().Drop(change.target());
  if (change.kind == Change::Kind::kRemove) ledger.NoteRemoval(change.range, Pager::now());
  if (change.kind == Change::Kind::kUnmap) ledger.Unmap(change.range);
  if (change.kind == Change::Kind::kMove) ledger.MoveMapping(change.range, change.to, true);
  return true;
}

}  // namespace

bool ApplyChanges(Pager& pager, const Mover& mover) {
  Events& events = mover.events();
  if (events.empty()) return false;
  // One call may make several reports, and they are understood only together.
  size_t count = 0;
  events.Retry([&] {
    count = events.queued() - events.applied();
    return mover.userfault().IsChanging() ? EAGAIN : 0;
  });
  const uint64_t applied = events.applied();
  for (; count > 0; --count) {
    if (const Change first = *events.At(0); first.kind == Change::Kind::kGrow)
      AdoptGrowth(pager, mover, first.range.first);
    const Pager::Lock lock(pager);
    const size_t index = NextChange(pager.ledger(), events, count);
    const Change change = *events.At(index);
    if (change.kind != Change::Kind::kGrow && !Apply(pager, change)) {
      pager.WaitForProgress(Role::kReclaimer);
      break;
    }
    events.Erase(index);
    pager.NoteProgress();
  }
  return events.applied() > applied;
}

void AdoptPresentPages(Pager& pager, const Inspector& inspector, PageRange range) {
  const auto adopt = [&](PageRange present) {
    const Pager::Lock lock(pager);
    for (PageNo first = present.first.chunk_start(); first < present.end;
         first = first + kChunkPages) {
      Chunk& chunk = pager.ledger().table().Use(first);
      pager.ledger().Adopt(chunk, chunk.Within(present) - chunk.busy());
    }
  };
  // Taking a missing page for resident is slow, but safe.
  if (!inspector.ForEachPresent(range, adopt)) adopt(range);
}

}  // namespace farmem
