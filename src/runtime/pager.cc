#include "runtime/pager.h"

#include "base/parse.h"
#include "runtime/loader.h"

namespace farmem {
namespace {

std::unique_ptr<PrefetchPolicy> MakeSectionPolicy(const Section& section) {
  const FreedAfterFork freed;
  // This is the part of `auto` that asks for small pages.
  const bool small = section.spec.prefetch == "auto" && !section.takes_chunks();
  return MakePolicy(small ? "stride" : section.spec.prefetch, section.budget.pages()).value();
}

}  // namespace

Pager::Lock::~Lock() {
  const unsigned to_wake = std::exchange(pager_.to_wake_, 0);
  pager_.mutex_.unlock();
  for (const Role role :
       {Role::kPrefetcher, Role::kFaultThread, Role::kReclaimer, Role::kProgram}) {
    if ((to_wake & Bit(role)) != 0) pager_.bell(role).Ring();
  }
}

void Pager::SetLocalPages(size_t local_pages) {
  local_pages_ = local_pages;
  Rebalance();
}

void Pager::Rebalance() {
  size_t taken =
      Shelf::kPages + Loader::kDemandPages + Loader::kPrefetchPages + ledger.lines.pages();
  for (const Section& section : ledger.sections().subspan(1)) taken += section.budget.pages();
  // A recording's window may be smaller than the sections.
  const size_t pages = std::max(this->local_pages(), taken + 2 * kChunkPages) - taken;
  ledger.main().budget.Set(pages);
  ledger.main().aging.SetBudget(pages);
  if (NeedsEviction()) Wake(Role::kReclaimer);
  NoteProgress();
}

absl::StatusOr<SectionId> Pager::OpenSection(const SectionSpec& spec, size_t room) {
  const Lock lock(*this);
  room -= std::min(room, kLeftForDefault + ledger.lines.pages() * kPageSize);
  for (const Section& section : ledger.sections())
    room -= std::min(room, section.spec.budget_bytes);
  if (spec.budget_bytes > room) {
    return absl::ResourceExhaustedError(
        "the section " + Quote(spec.name) + " asks for " + std::to_string(spec.budget_bytes) +
        " bytes, and --local has " + std::to_string(room) +
        " to spare; lower its budget, end another section, or raise --local");
  }
  const std::optional<SectionId> id = ledger.OpenSection(spec);
  if (!id) return absl::ResourceExhaustedError("63 sections are open; end one first");
  section_policies_[static_cast<size_t>(*id)] = MakeSectionPolicy(ledger.section(*id));
  Rebalance();
  return *id;
}

void Pager::CloseSection(SectionId id) {
  const Lock lock(*this);
  ledger.CloseSection(id);
  section_policies_[static_cast<size_t>(id)].reset();
  Rebalance();
}

bool Pager::HasRoomInAll(size_t pages) const {
  size_t limit = 0;
  for (const Section& section : ledger.sections()) limit += section.budget.limit();
  return ledger.totals().charged + pages <= limit;
}

bool Pager::NeedsEviction() const {
  return std::ranges::any_of(ledger.sections(),
                             [](const Section& it) { return it.budget.NeedsEviction(); });
}

void Pager::Equip(const Mover& mover, size_t local_pages) {
  hints_ = std::make_unique<HintRing>();
  const Lock lock(*this);
  events = &mover.events();
  SetLocalPages(local_pages);
  keeps_chunks_whole = false;  // A forked child is not recorded.
  // A forked child has its parent's sections.
  for (size_t id = 1; id < ledger.sections().size(); ++id) {
    if (ledger.sections()[id].open)
      section_policies_[id] = MakeSectionPolicy(ledger.sections()[id]);
  }
  can_move = mover.can_move();
  if (!ledger.digester) ledger.digester.emplace();
  for (size_t i = 0; i < Mover::kHugeFrames; ++i) frames.Put({mover.huge_frame(i), false});
}

void Pager::Claim(Chunk& chunk, const PageSet& pages) {
  ledger.Claim(chunk, pages);
  ledger.main().budget.NoteBookkeeping(ledger.bytes());
  if (std::exchange(report_activity, false) || NeedsEviction() || HasSpareFrames()) {
    Wake(Role::kReclaimer);
  }
}

void Pager::HeedHints(Chunk& chunk) {
  if ((chunk.unwanted & chunk.resident).empty()) return;
  chunk.hinted = true;
  ledger.SectionOf(chunk).order.MakeOldest(chunk);
  Wake(Role::kReclaimer);
}

void Pager::Ask(const Request& request) {
  if (requests.full() || request.pages.stride == 0) return;
  requests.Push(request);
  Wake(Role::kPrefetcher);
}

const Request* Pager::RequestFor(PageNo page) const {
  const auto* const found =
      std::ranges::find_if(requests, [&](const Request& it) { return it.pages.Contains(page); });
  return found == requests.end() ? nullptr : found;
}

bool Pager::IsFenced(PageNo page) const {
  const PageRange chunk = PageRange::ChunkOf(page);
  return std::ranges::any_of(fences, [&](PageRange fence) { return fence.Overlaps(chunk); }) ||
         (events != nullptr && events->Overlaps(chunk));
}

}  // namespace farmem
