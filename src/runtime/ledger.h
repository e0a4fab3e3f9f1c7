// Everything that a forked child needs to find its pages. Guarded by the pager's lock.
#pragma once

#include <optional>

#include "prefetch/policy.h"
#include "prefetch/tape/allocations.h"
#include "runtime/digest.h"
#include "runtime/line_cache.h"
#include "runtime/page_table.h"
#include "runtime/regions.h"
#include "runtime/section.h"
#include "runtime/slots.h"

namespace farmem {

class Ledger final : public Residency {
 public:
  Ledger() { main().open = true; }

  // Of all sections.
  const Totals& totals() const { return totals_; }

  Section& main() { return sections_[0]; }
  Section& section(SectionId id) { return sections_[static_cast<size_t>(id)]; }
  Section& SectionOf(const Chunk& chunk) { return section(chunk.section); }
  // By id. Some may be closed; those are empty, and have no budget.
  std::span<Section> sections() { return std::span(sections_).first(section_count_); }
  // Nothing if kMostSections are open.
  std::optional<SectionId> OpenSection(const SectionSpec& spec);
  // Its chunks join the default section.
  void CloseSection(SectionId id);
  // Takes the whole chunks of the range that are paged.
  void Assign(PageRange range, SectionId id, SiteId site);

  // Adds to a counter of the chunk's section and site.
  void Count(const Chunk& chunk, uint64_t Traffic::*counter, uint64_t amount) {
    SectionOf(chunk).traffic.*counter += amount;
    site_traffic[static_cast<size_t>(chunk.site)].*counter += amount;
  }

  PageSet Missing(PageNo first, const PageSet& pages) const override;

  bool IsReadOnly(const Chunk& chunk, size_t index) const {
    const Traits* const traits = chunk.written_anyway ? nullptr : regions.Find(chunk.first + index);
    return traits != nullptr && traits->read_only;
  }

  // The changes of a page's state. See page_table.h.
  void Claim(Chunk& chunk, const PageSet& pages);
  void Unclaim(Chunk& chunk, const PageSet& pages);
  void Arrive(Chunk& chunk, const PageSet& pages);
  void Depart(Chunk& chunk, const PageSet& pages);
  void SetStaged(Chunk& chunk, const PageSet& pages, bool staged);
  // Gives up the copies in the store.
  void Unstore(Chunk& chunk, const PageSet& pages);
  // Makes the pages Zero, whatever they were.
  void Forget(Chunk& chunk, const PageSet& pages);

  // Gives each of the Leaving pages a slot that may be written to. If it returns false, add or
  // thaw a slab and call it again.
  bool Place(Chunk& chunk, const PageSet& pages);

  // Gives up the copies of up to `most` resident pages, the hot ones first, so that other pages can
  // have their slots. Returns how many that was.
  size_t GiveUpSlots(size_t most);

  // Whether no page of the range's chunks is busy.
  bool IsIdle(PageRange range) const;

  // These need ranges with no busy or staged page.
  void Discard(PageRange range);
  // For a discard that the kernel has announced, and has perhaps not made yet.
  void NoteRemoval(PageRange range, Clock::time_point now);
  void Unmap(PageRange range);
  // Leaves the old regions, with no pages. Returns false if there is no room for the new entries.
  bool MoveMapping(PageRange from, PageNo to, bool paging);
  static constexpr const char* kCannotFollowMove =
      "there is no address space to follow far memory to its new address; raise ulimit -v";

  // Notes pages that the kernel already holds.
  void Adopt(PageRange range);
  void MarkResident(Chunk& chunk, const PageSet& pages);

  // For a forked child. No page was busy or staged at the fork.
  void ResetAfterFork();

  size_t bytes() const { return table.bytes() + regions.bytes() + slots.bytes(); }

  PageTable table;
  RegionMap regions;
  SlotMap slots;
  LineCache lines;
  std::array<Traffic, 256> site_traffic{};
  std::optional<Digester> digester;        // Made when paging starts.
  std::optional<Allocations> allocations;  // Only for a tape.

 private:
  class Tally;

  void Relocate(PageRange from, PageNo to);
  void DropLines(Chunk& chunk, const PageSet& pages);
  void Move(Chunk& chunk, SectionId id);

  Totals totals_;
  std::array<Section, kMostSections + 1> sections_;
  size_t section_count_ = 1;
};

}  // namespace farmem
