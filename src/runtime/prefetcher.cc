#include "runtime/prefetcher.h"

#include "runtime/hints.h"

namespace farmem {
namespace {

// Shorter runs travel as single pages, and need no frame.
constexpr size_t kPagesForFrame = kChunkPages / 4 + 1;
// Moving more scattered pages than this into a frame costs more than copying the rest in.
constexpr size_t kMostMerged = 3 * kChunkPages / 8;

}  // namespace

Prefetcher::Prefetcher(Workshop workshop, Queue& queue)
    : pager_(workshop.pager),
      mover_(workshop.mover),
      loader_(workshop, queue, Lane::kPrefetch),
      chaser_(workshop.pager) {}

bool Prefetcher::Poll() {
  const bool loaded = loader_.Poll();
  return chaser_.Step() || loaded;
}

// The rest of the list is left to the policies.
bool Prefetcher::TakeHints() {
  for (size_t taken = 0;
       taken < HintRing::kCapacity && pager_.requests.size() < PrefetchList::kCapacity; ++taken) {
    const std::optional<Hint> hint = pager_.NextHint();
    if (!hint) break;
    hint->kind == Hint::Kind::kFollow ? chaser_.Start(*hint) : Heed(pager_, *hint);
  }
  return !pager_.requests.empty();
}

void Prefetcher::PoisonLostPages() {
  for (PageNo page;;) {
    {
      const Pager::Lock lock(pager_);
      if (pager_.to_poison.empty()) return;
      page = pager_.to_poison.Pop();
    }
    Pager::has_lost_pages = true;
    mover_.Poison(page);
    {
      const Pager::Lock lock(pager_);
      Chunk& chunk = pager_.ledger.table.Use(page);
      chunk.lost.Add(page.index_in_chunk());
      pager_.ledger.Unclaim(chunk, PageSet::Only(page.index_in_chunk()));
      pager_.NoteProgress();
    }
    mover_.userfault().Wake(PageRange::Of(page, 1));
  }
}

void Prefetcher::Admit() {
  PoisonLostPages();
  const Pager::Lock lock(pager_);
  while (TakeHints()) {
    if (pager_.forking) return pager_.WaitForProgress(Role::kPrefetcher);
    Request& request = pager_.requests[0];
    Prefetch& rest = request.pages;
    const size_t i = rest.first.index_in_chunk();
    const size_t run = rest.stride == 1 ? std::min<size_t>(rest.count, kChunkPages - i) : 1;

    Chunk* chunk = pager_.ledger.table.Find(rest.first);
    if (chunk == nullptr && rest.certain && !pager_.IsFenced(rest.first) &&
        pager_.ledger.regions.Describe(rest.first.chunk_start()).movable.full()) {
      chunk = &pager_.ledger.table.Use(rest.first);
    }
    const bool whole = run >= kPagesForFrame &&
                       (chunk == nullptr || pager_.ledger.SectionOf(*chunk).takes_chunks());
    const size_t step = whole ? run : 1;
    const PageSet pages = PageSet::Of({i, i + step});
    if (chunk != nullptr) {
      if (!pager_.IsFenced(rest.first) && (request.hinted || request.section == chunk->section) &&
          (chunk->sealed ||
           !(step == 1 ? AdmitPage(request, *chunk) : AdmitRun(request, *chunk, pages)))) {
        return pager_.WaitForProgress(Role::kPrefetcher);
      }
      // A fault may have counted on a page that was passed over.
      if (!((chunk->wanted & pages) - chunk->busy).empty()) pager_.Wake(Role::kFaultThread);
    }
    rest.first = rest.page(step);
    rest.count -= static_cast<uint32_t>(step);
    if (rest.count == 0) pager_.requests.Erase(&request);
  }
}

bool Prefetcher::AdmitPage(const Request& request, Chunk& chunk) {
  const size_t i = request.pages.first.index_in_chunk();
  if (chunk.resident[i] || chunk.busy[i] || chunk.staged[i] || chunk.lost[i]) return true;
  const bool marker = request.pages.marker == request.pages.first;
  if (!chunk.stored[i] && (!request.pages.certain || marker ||
                           !pager_.ledger.regions.Describe(chunk.first).movable[i])) {
    return true;
  }
  if (!loader_.has_room_for_page() || !HasRoomFor(chunk, 1)) return false;
  const bool protect = request.protect || pager_.ledger.IsReadOnly(chunk, i);
  if (request.hinted && request.protect) pager_.stays_clean.Add(1);
  loader_.StartPage(chunk, i, protect, marker);
  return true;
}

bool Prefetcher::AdmitRun(const Request& request, Chunk& chunk, const PageSet& run) {
  if (!chunk.granule.may_be_whole() && !request.hinted && !request.pages.certain) return true;
  if (!(chunk.busy & run).empty()) {
    // Pages on their way out are worth waiting for, and so is the odd demand fault.
    return chunk.busy.full() && chunk.resident.empty();
  }
  if (chunk.staged.full() || ((chunk.far() & run).empty() && !request.pages.certain)) return true;
  pager_.shelf.Drop(chunk.range());

  const ChunkTraits traits = pager_.ledger.regions.Describe(chunk.first);
  PageSet pages = chunk.far() & run;
  if (run.full() && traits.movable.full()) {
    const bool can_merge = mover_.can_move_huge() && chunk.resident.count() <= kMostMerged &&
                           chunk.removed.empty() && (chunk.resident - traits.evictable).empty();
    if (chunk.resident.empty() || can_merge) {
      pages = run;
    } else if (request.pages.certain) {
      pages = run - chunk.resident;
    }
  }
  pages -= chunk.lost;
  if (pages.empty()) return true;

  Budget& budget = pager_.ledger.SectionOf(chunk).budget;
  budget.NoteWholeChunk();
  if (!loader_.has_room_for_chunk() || loader_.chunks_in_flight() >= budget.chunks_ahead() ||
      !HasRoomFor(chunk, (pages - chunk.resident).count())) {
    return false;
  }
  const std::optional<Frame> frame = pager_.frames.TakeAny();
  if (!frame) return false;
  const std::optional<PageNo> marker = request.pages.marker;
  chunk.on_request = request.hinted;
  loader_.StartChunk(chunk, pages, *frame, marker && chunk.range().Contains(*marker));
  return true;
}

bool Prefetcher::HasRoomFor(const Chunk& chunk, size_t pages) {
  if (pager_.HasRoomFor(pager_.ledger.SectionOf(chunk), pages + Budget::kDemandReserve))
    return true;
  pager_.Wake(Role::kReclaimer);
  return false;
}

}  // namespace farmem
