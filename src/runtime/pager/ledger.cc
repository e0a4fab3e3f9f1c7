#include "runtime/pager/ledger.h"

#include "base/log.h"

namespace farmem {

bool Ledger::TakesChunks(SectionId id) const {
  return FetchSizePolicy::TakesChunks(budget_.share(id), sections_[id].spec.line_bytes);
}

CostModel Ledger::CostsIn(SectionId id) const {
  CostModel costs = costs_;
  costs.SetPressure(replacements_[id]->pressure());
  return costs;
}

bool Ledger::IsDense(Chunk& chunk) {
  const SectionId id = chunk.section();
  return TakesChunks(id) && FetchSizePolicy::IsDense(chunk, replacement(id).now(), CostsIn(id));
}

std::optional<SectionId> Ledger::OpenSection(const SectionSpec& spec) {
  Section* const section = std::ranges::find(sections_, false, &Section::open);
  if (section == sections_.end()) return std::nullopt;
  const auto index = static_cast<size_t>(section - sections_.begin());
  section_count_ = std::max(section_count_, index + 1);
  section->open = true;
  section->spec = spec;
  std::unique_ptr<ReplacementPolicy>& policy = replacements_[SectionId(index)];
  if (policy == nullptr) policy = std::make_unique<ReplacementPolicy>();
  policy->ForgetEvidence();
  policy->SetEviction(spec.eviction);
  budget_.SetShare(SectionId(index), spec.budget_bytes / kPageSize);
  if (spec.line_bytes != 0 && spec.line_bytes < kPageSize && !spec.one_sided) {
    small_line_sections_ |= BitOf(SectionId(index));
    compression_.SetStoreReads(true);
  }
  return SectionId(index);
}

void Ledger::CloseSection(SectionId id) {
  for (Chunk& chunk : table_.In(PageTable::kEverything)) {
    if (chunk.section() == id) Assign(chunk, SectionId::kDefault, chunk.site());
  }
  sections_[id] = {};
  small_line_sections_ &= ~BitOf(id);
  budget_.SetShare(id, 0);
}

void Ledger::Assign(PageRange range, SectionId id, SiteId site) {
  for (PageNo first = (range.first + (kChunkPages - 1)).chunk_start();
       first + kChunkPages <= range.end; first = first + kChunkPages) {
    if (regions_.Describe(first).paged.full() && table_.Peek(first) != nullptr)
      Assign(table_.Use(first), id, site);
  }
}

void Ledger::Assign(Chunk& chunk, SectionId id, SiteId site) {
  const bool moves = chunk.section() != id;
  if (moves) replacement(chunk.section()).Remove(chunk);
  chunk.Assign(id, site);
  if (moves) KeepInOrder(chunk);
}

void Ledger::Count(const Chunk& chunk, uint64_t Traffic::*counter, uint64_t amount) {
  traffic_.*counter += amount;
  sections_[chunk.section()].traffic.*counter += amount;
  sites_[static_cast<size_t>(chunk.site())].*counter += amount;
}

bool Ledger::IsReadOnly(const Chunk& chunk, size_t index) const {
  const Traits* const traits = regions_.Find(chunk.first() + index);
  return traits != nullptr && traits->read_only && !chunk.written_anyway();
}

bool Ledger::IsIdle(PageRange range) const {
  for (const Chunk& chunk : table_.In(range)) {
    if (chunk.extracting() || !(chunk.busy() & chunk.Within(range)).empty()) return false;
  }
  return true;
}

void Ledger::DropLines(Chunk& chunk, const PageSet& pages) {
  if (lines_.pages() == 0) return;
  const PageSet lined = chunk.lined() & pages;
  for (size_t i = lined.Next(0); i < kChunkPages; i = lined.Next(i + 1))
    lines_.Drop(chunk.entries()[i].slot);
  chunk.ForgetLines(pages);
}

// For a chunk that has got resident pages without their arriving.
void Ledger::KeepInOrder(Chunk& chunk) {
  replacement(chunk.section()).OnArrival(chunk, {}, budget_.share(chunk.section()), 0);
}

void Ledger::Arrive(Chunk& chunk, const PageSet& pages, Chunk::Mapping mapping, float cost) {
  const PageSet fresh = pages - chunk.resident();
  DropLines(chunk, pages);
  // A compressed page is within the budget, so it has not been away. Its copy would waste RAM now.
  const PageSet compressed = pages & chunk.compressed();
  refaults_.OnArrival(chunk.first(), fresh - compressed, chunk.stored(), budget_.pages());
  for (size_t i = compressed.Next(0); i < kChunkPages; i = compressed.Next(i + 1)) {
    compression_.OnHit(arrivals() - tiers_.compressed().HeaderOf(chunk.entries()[i]).put_at,
                       CostModel::IsMiss(cost), costs_);
  }
  chunk.Arrive(pages, mapping);
  budget_.OnArrival(chunk.section(), pages.count());
  tiers_.Drop(chunk, compressed);
  if (slots().any_draining()) tiers_.Drop(chunk, tiers_.Draining(chunk, pages));
  replacement(chunk.section()).OnArrival(chunk, fresh, budget_.share(chunk.section()), cost);
}

void Ledger::Depart(Chunk& chunk, const PageSet& pages) {
  chunk.Depart(pages);
  refaults_.OnDeparture(chunk.first(), pages - chunk.compressed());
  replacement(chunk.section()).OnDeparture(chunk, pages);
  Count(chunk, &Traffic::pages_evicted, pages.count());
  budget_.Repay(chunk.section(), pages.count());
}

void Ledger::Adopt(Chunk& chunk, const PageSet& pages) {
  DropLines(chunk, pages);
  chunk.Adopt(pages);
  tiers_.Drop(chunk, pages & chunk.compressed());
  KeepInOrder(chunk);
}

void Ledger::Unstore(Chunk& chunk, const PageSet& pages) {
  DropLines(chunk, pages);
  tiers_.Drop(chunk, pages);
  if (chunk.plain().empty()) tiers_.store().ReleaseExtent(chunk);
}

void Ledger::SetCompression(CompressionPolicy::Settings settings) {
  compression_.Configure(settings);
  if (settings.mode != Compression::kOff && direct_decompressor_ == nullptr)
    direct_decompressor_ = std::make_unique<Decompressor>();
}

void Ledger::PutCompressed(Chunk& chunk, size_t index, const CompressedPage& page) {
  if (chunk.stored()[index]) {
    tiers_.Drop(chunk, PageSet::Only(index));
    tiers_.store().ReleaseSparseExtent(chunk);
  }
  tiers_.compressed().Put(chunk, index, page, arrivals());
  ChargeCompressed();
}

void Ledger::MoveToStore(Chunk& chunk, size_t index, Slot slot, uint8_t part) {
  FARMEM_CHECK(chunk.compressed()[index]);
  tiers_.Drop(chunk, PageSet::Only(index));
  tiers_.packed().Hold(slot);
  chunk.SetPackedLocation(index, slot, part);
  refaults_.OnDeparture(chunk.first(), PageSet::Only(index));
}

void Ledger::Forget(Chunk& chunk, const PageSet& pages) {
  if (pages.empty()) return;
  const PageSet used = pages & (chunk.resident() | chunk.stored());
  Unstore(chunk, pages);
  chunk.Forget(pages);
  refaults_.OnDiscard(chunk.first(), pages);
  replacement(chunk.section()).OnDiscard(chunk, used);
  FetchSizePolicy::OnDiscard(chunk);
  chunk.ReleaseEntries(pages);
}

size_t Ledger::GiveUpSlots(size_t most) {
  size_t count = 0;
  for (const bool only_hot : {true, false}) {
    for (size_t id = 0; id < section_count_; ++id) {
      const ChunkList& order = replacement(SectionId(id)).order();
      for (Chunk* it = order.oldest(); it != nullptr && count < most; it = order.After(*it)) {
        const PageSet pages =
            (only_hot ? ReplacementPolicy::HotPages(*it) : it->resident()) & it->stored();
        // The reclaimer may be about to use the extent of a chunk with pages on their way out.
        if (pages.empty() || !(it->busy() & it->resident()).empty()) continue;
        // An extent is free only once it is empty.
        if (it->extent() != ExtentId::kNone && !(it->plain() - pages).empty()) continue;
        count += pages.count();
        Unstore(*it, pages);
      }
    }
  }
  return count;
}

void Ledger::Discard(PageRange range) {
  for (Chunk& chunk : table_.In(range)) Forget(chunk, chunk.Within(range));
}

void Ledger::NoteRemoval(PageRange range, Clock::time_point now) {
  for (Chunk& chunk : table_.In(range)) {
    const PageSet resident = chunk.Within(range) & chunk.resident();
    Forget(chunk, chunk.Within(range) - resident);
    if (resident.empty()) continue;
    Unstore(chunk, resident);
    chunk.MarkRemoved(resident, now);
    replacement(chunk.section()).OnDiscard(chunk, resident);
  }
}

void Ledger::Unmap(PageRange range) {
  for (Chunk& chunk : table_.In(range)) {
    Forget(chunk, chunk.Within(range));
    if (!chunk.Within(range).full()) continue;
    requested_.Remove(chunk);
    table_.Trim(chunk);
  }
  regions_.Erase(range);
}

void Ledger::MoveMapping(PageRange from, PageNo to, bool paging) {
  const int64_t distance = to - from.first;
  const auto moved = [&](PageRange range) {
    return PageRange::Of(range.first + distance, range.pages());
  };
  Unmap(moved(from));
  for (PageRange rest = from; !rest.empty();) {
    auto [part, traits] = regions_.First(rest);
    rest.first = part.end;
    if (!traits) continue;
    if (paging && traits->paged && !table_.Cover(moved(part))) {
      Die(absl::ResourceExhaustedError(
          "there is no address space to follow far memory to its new address; raise ulimit -v"));
    }
    traits->pins = 0;  // They are held, and released, by address.
    regions_.Assign(moved(part), *traits);
  }
  regions_.Update(from, [](Traits& traits) { traits.guard = false; });

  for (Chunk& source : table_.In(from)) {
    tiers_.store().ReleaseExtent(source);  // Its slots are about to belong to other chunks.
    const PageSet pages = source.Within(from);
    // The pages fall into at most two chunks.
    const PageNo landing = moved(source.range()).first.chunk_start();
    for (const PageNo first : {landing, landing + kChunkPages}) {
      const PageSet part = pages & (source.resident() | source.stored()) &
                           source.Within(PageRange::Of(first + -distance, kChunkPages));
      if (part.empty()) continue;
      table_.Use(first).TakeFrom(source, part, distance);
      tiers_.compressed().NoteMove(source, table_.Use(first));
      KeepInOrder(table_.Use(first));
    }
    Forget(source, pages);
  }
}

void Ledger::ResetAfterFork() {
  for (size_t index = 0; index < section_count_; ++index) {
    const auto id = SectionId(index);
    sections_[id].traffic = {};
    replacement(id).OnProgress();
    replacement(id).SetEviction(sections_[id].spec.eviction);
  }
  fetch_size_.FindScatters(false);
  traffic_ = {};
  refaults_.RestartCounts();
  sites_ = {};
  budget_.CancelOverdrafts();
  budget_.SetRecordingWindow(std::nullopt);  // A forked child is not recorded.
  slots().FreezeAll();
  for (Chunk& chunk : table_.In(PageTable::kEverything)) chunk.ResetAfterFork();
}

}  // namespace farmem
