#include "runtime/ledger.h"

#include <atomic>

#include "base/log.h"

namespace farmem {
namespace {

// A home reserves a chunk's worth of the store, so a few pages do not get one.
constexpr size_t kPagesForHome = kChunkPages / 8;

// Counting is dear, so it is kept to the pages that matter.
Totals TotalsOf(const Chunk& chunk, const PageSet& pages = PageSet::All()) {
  return {.charged = ((chunk.resident | chunk.busy | chunk.staged) & pages).count(),
          .leaving = (chunk.resident & chunk.busy & pages).count(),
          .far = (chunk.far() & pages).count()};
}

}  // namespace

// Carries the changes made to those pages of a chunk during its life into the totals.
class Ledger::Tally {
 public:
  Tally(Ledger& ledger, Chunk& chunk, const PageSet& pages)
      : ledger_(ledger), chunk_(chunk), pages_(pages), before_(TotalsOf(chunk, pages)) {}
  Tally(const Tally&) = delete;
  Tally& operator=(const Tally&) = delete;
  ~Tally() {
    const Totals after = TotalsOf(chunk_, pages_);
    Section& section = ledger_.SectionOf(chunk_);
    ledger_.totals_.Change(before_, after);
    section.totals.Change(before_, after);
    if (chunk_.resident.empty()) {
      section.order.Remove(chunk_);
    } else if (!chunk_.listed) {
      section.order.MakeNewest(chunk_);
    }
  }

 private:
  Ledger& ledger_;
  Chunk& chunk_;
  PageSet pages_;
  Totals before_;
};

std::optional<SectionId> Ledger::OpenSection(const SectionSpec& spec) {
  const auto id =
      static_cast<size_t>(std::ranges::find(sections_, false, &Section::open) - sections_.begin());
  if (id == sections_.size()) return std::nullopt;
  section_count_ = std::max(section_count_, id + 1);
  Section& section = sections_[id];
  section.open = true;
  section.spec = spec;
  section.budget.Set(spec.budget_bytes / kPageSize);
  section.aging.SetBudget(section.budget.pages());
  section.aging.SetEviction(spec.eviction);
  return SectionId(id);
}

void Ledger::CloseSection(SectionId id) {
  table.ForEach(PageTable::kEverything, [&](Chunk& chunk, const PageSet&) {
    if (chunk.section == id) Move(chunk, SectionId::kDefault);
  });
  std::destroy_at(&section(id));
  std::construct_at(&section(id));
}

void Ledger::Assign(PageRange range, SectionId id, SiteId site) {
  for (PageNo first = (range.first + (kChunkPages - 1)).chunk_start();
       first + kChunkPages <= range.end; first = first + kChunkPages) {
    if (!regions.Describe(first).paged.full() || table.Peek(first) == nullptr) continue;
    Chunk& chunk = table.Use(first);
    Move(chunk, id);
    chunk.site = site;
  }
}

void Ledger::Move(Chunk& chunk, SectionId id) {
  if (chunk.section == id) return;
  Section& from = SectionOf(chunk);
  from.aging.Cool(chunk, chunk.resident);
  from.order.Remove(chunk);
  from.totals.Change(TotalsOf(chunk), {});
  chunk.section = id;
  section(id).totals.Change({}, TotalsOf(chunk));
  if (chunk.resident.empty()) return;
  chunk.hinted ? section(id).order.MakeOldest(chunk) : section(id).order.MakeNewest(chunk);
}

void Ledger::DropLines(Chunk& chunk, const PageSet& pages) {
  if (lines.pages() == 0) return;
  (chunk.lined & pages).ForEach([&](size_t i) { lines.Drop(chunk.entries[i].slot); });
  chunk.patched -= pages;
  chunk.lined -= pages;
}

PageSet Ledger::Missing(PageNo first, const PageSet& pages) const {
  const Chunk* const chunk = table.Find(first);
  const PageSet absent = chunk ? pages - chunk->resident - chunk->busy - chunk->staged : pages;
  return absent.empty() ? absent : absent & regions.Describe(first).paged;
}

void Ledger::Claim(Chunk& chunk, const PageSet& pages) {
  FARMEM_CHECK((chunk.busy & pages).empty());
  const Tally tally(*this, chunk, pages);
  chunk.busy |= pages;
  chunk.unwanted -= pages - (chunk.staying - chunk.resident);
  chunk.staged -= pages;
}

void Ledger::Unclaim(Chunk& chunk, const PageSet& pages) {
  const Tally tally(*this, chunk, pages);
  chunk.busy -= pages;
  chunk.wanted -= pages;
}

void Ledger::Arrive(Chunk& chunk, const PageSet& pages) {
  const Tally tally(*this, chunk, pages);
  DropLines(chunk, pages);
  SectionOf(chunk).aging.OnArrival(chunk, pages - chunk.resident);
  chunk.resident |= pages;
  chunk.lost -= pages;
  // Those who look without the lock must not take the pages for Far.
  std::atomic_signal_fence(std::memory_order_seq_cst);
  chunk.busy -= pages;
  chunk.wanted -= pages;
  chunk.clean -= pages;
}

void Ledger::Depart(Chunk& chunk, const PageSet& pages) {
  const Tally tally(*this, chunk, pages);
  SectionOf(chunk).aging.OnDeparture(chunk, pages);
  chunk.resident -= pages;
  chunk.busy -= pages;
  chunk.clean -= pages;
  chunk.unwanted -= pages;
  chunk.staying -= pages;
  chunk.removed -= pages;
}

void Ledger::SetStaged(Chunk& chunk, const PageSet& pages, bool staged) {
  const Tally tally(*this, chunk, pages);
  chunk.busy -= pages;
  chunk.staged = staged ? chunk.staged | pages : chunk.staged - pages;
}

void Ledger::Unstore(Chunk& chunk, const PageSet& pages) {
  const Tally tally(*this, chunk, pages);
  DropLines(chunk, pages);
  (chunk.stored & pages).ForEach([&](size_t i) { slots.Release(chunk.entries[i].slot); });
  chunk.stored -= pages;
  chunk.clean -= pages;
  if (chunk.stored.empty()) slots.Abandon(chunk.home);
}

void Ledger::Forget(Chunk& chunk, const PageSet& pages) {
  if (pages.empty()) return;
  SectionOf(chunk).aging.Cool(chunk, pages & (chunk.resident | chunk.stored));
  Unstore(chunk, pages);
  const Tally tally(*this, chunk, pages);
  chunk.resident -= pages;
  chunk.busy -= pages;
  chunk.wanted -= pages;
  chunk.unwanted -= pages;
  chunk.removed -= pages;
  chunk.lost -= pages;
  if (chunk.huge && !pages.full()) chunk.had_small_pages = true;
  chunk.huge = chunk.speculative = false;
}

bool Ledger::Place(Chunk& chunk, const PageSet& pages) {
  // A few pages wait elsewhere for the home to thaw.
  if (chunk.home != Home::kNone &&
      (slots.FrozenAt(chunk.home) & pages).count() >= kChunkPages / 2) {
    slots.Abandon(chunk.home);
  }
  if (chunk.home == Home::kNone && (chunk.stored | pages).count() >= kPagesForHome) {
    chunk.home = slots.NewHome();
    if (chunk.home == Home::kNone) return false;
  }
  const PageSet homed = chunk.home == Home::kNone ? PageSet() : ~slots.FrozenAt(chunk.home);

  for (size_t i = pages.Next(0); i < kChunkPages; i = pages.Next(i + 1)) {
    Slot& slot = chunk.entries[i].slot;
    if (chunk.stored[i] &&
        (homed[i] ? slot == SlotMap::AtHome(chunk.home, i) : !slots.IsFrozen(slot))) {
      continue;
    }
    const std::optional<Slot> fresh =
        homed[i] ? slots.TakeAtHome(chunk.home, i) : slots.TakeLoose();
    if (!fresh) return false;
    if (chunk.stored[i]) slots.Release(slot);
    slot = *fresh;
    chunk.stored.Add(i);
  }
  return true;
}

size_t Ledger::GiveUpSlots(size_t most) {
  size_t count = 0;
  for (const bool only_hot : {true, false}) {
    for (Section& section : sections()) {
      for (Chunk* chunk = section.order.oldest(); chunk != nullptr && count < most;
           chunk = chunk->newer) {
        const PageSet pages =
            ((only_hot ? chunk->kept : chunk->resident) & chunk->stored) - chunk->busy;
        // The reclaimer may be about to use the home of a chunk with pages on their way out.
        if (pages.empty() || !(chunk->busy & chunk->resident).empty()) continue;
        // A home is free only once it is empty.
        if (chunk->home != Home::kNone && pages != chunk->stored) continue;
        count += pages.count();
        Unstore(*chunk, pages);
      }
    }
  }
  return count;
}

bool Ledger::IsIdle(PageRange range) const {
  while (const Chunk* const chunk = table.Next(range)) {
    if (!chunk->busy.empty()) return false;
    range.first = chunk->range().end;
  }
  return true;
}

void Ledger::NoteRemoval(PageRange range, Clock::time_point now) {
  table.ForEach(range, [&](Chunk& chunk, const PageSet& pages) {
    const PageSet resident = pages & chunk.resident;
    Forget(chunk, pages - resident);
    if (resident.empty()) return;
    Unstore(chunk, resident);
    chunk.removed |= resident;
    chunk.removed_at = now;
    Section& section = SectionOf(chunk);
    section.aging.Cool(chunk, resident);
    // The program's own hints come first.
    if (chunk.removed == chunk.resident && !section.order.oldest()->hinted)
      section.order.MakeOldest(chunk);
  });
}

bool Ledger::MoveMapping(PageRange from, PageNo to, bool paging) {
  const PageRange target = PageRange::Of(to, from.pages());
  Unmap(target);
  for (PageRange rest = from; !rest.empty();) {
    auto [part, traits] = regions.First(rest);
    rest.first = part.end;
    if (!traits) continue;
    const PageRange landing = PageRange::Of(to + (part.first - from.first), part.pages());
    if (paging && traits->paged && !table.Cover(landing)) return false;
    traits->pins = 0;  // They are held, and released, by address.
    regions.Assign(landing, *traits);
  }
  Relocate(from, to);
  regions.Update(from, [](Traits& traits) { traits.guard = false; });
  return true;
}

void Ledger::Discard(PageRange range) {
  table.ForEach(range, [&](Chunk& chunk, const PageSet& pages) { Forget(chunk, pages); });
}

void Ledger::Unmap(PageRange range) {
  table.ForEach(range, [&](Chunk& chunk, const PageSet& pages) {
    Forget(chunk, pages);
    if (pages.full()) table.Trim(chunk);
  });
  regions.Erase(range);
}

void Ledger::Relocate(PageRange from, PageNo to) {
  table.ForEach(from, [&](Chunk& source, const PageSet& pages) {
    // Its places are about to belong to other chunks.
    slots.Abandon(source.home);
    // The pages fall into at most two chunks.
    const PageNo base = source.first + (to - from.first);
    for (const PageNo first : {base.chunk_start(), base.chunk_start() + kChunkPages}) {
      const PageRange landing = PageRange::Of(source.first + (first - base), kChunkPages);
      const PageSet part =
          pages & (source.resident | source.stored) & PageSet::Within(source.first, landing);
      if (part.empty()) continue;
      Chunk& target = table.Use(first);
      const Tally target_tally(*this, target, PageSet::All());
      target.huge = source.huge && part.full();
      target.had_small_pages = true;
      target.removed_at = std::max(target.removed_at, source.removed_at);
      part.ForEach([&](size_t i) {
        const size_t j = (base + i).index_in_chunk();
        target.entries[j] = source.entries[i];
        if (source.resident[i]) target.resident.Add(j);
        if (source.stored[i]) target.stored.Add(j);
        if (source.removed[i]) target.removed.Add(j);
        if (source.lost[i]) target.lost.Add(j);
        if (source.lined[i]) target.lined.Add(j);
        if (source.patched[i]) target.patched.Add(j);
      });
    }
    {
      const Tally source_tally(*this, source, pages);
      source.stored -= pages;
      source.lined -= pages;
      source.patched -= pages;
    }
    Forget(source, pages);
  });
}

void Ledger::MarkResident(Chunk& chunk, const PageSet& pages) {
  const Tally tally(*this, chunk, pages);
  DropLines(chunk, pages);
  chunk.resident |= pages;
}

void Ledger::Adopt(PageRange range) {
  for (PageNo first = range.first.chunk_start(); first < range.end; first = first + kChunkPages) {
    Chunk& chunk = table.Use(first);
    chunk.had_small_pages = true;
    MarkResident(chunk, PageSet::Within(first, range) - chunk.busy);
  }
}

// The kernel lifts write-protection in a child.
void Ledger::ResetAfterFork() {
  for (Section& section : sections()) {
    section.traffic = {};
    section.fruitless = 0;
    section.budget.CancelOverdraft();
    section.aging.SetEviction(section.spec.eviction);
  }
  site_traffic = {};
  slots.FreezeAll();
  allocations.reset();
  table.ForEach(PageTable::kEverything, [](Chunk& chunk, const PageSet&) {
    chunk.clean = chunk.wanted = chunk.unwanted = chunk.staying = {};
    chunk.hinted = false;
  });
}

}  // namespace farmem
