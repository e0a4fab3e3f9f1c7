#include "runtime/fault_handler.h"

#include "runtime/changes.h"
#include "runtime/chaser.h"

namespace farmem {
namespace {

// A fault waits this many tries for a queued prefetch, then fetches its own page.
constexpr uint32_t kPatience = 64;
// A first touch next to a resident page fills this many, and a few such touches fill the chunk.
constexpr size_t kZerosAround = 16;
constexpr uint8_t kZeroFaultsForChunk = 3;
// Evicting a protected page is nearly free, but a write to it costs a second fault. Protection
// is used while fewer than one in this many such pages are written, and sampled otherwise.
constexpr int kCleanPerWritten = 4;
constexpr uint32_t kSampleEvery = 32;

}  // namespace

void DieOfOwnFault() {
  Die(absl::InternalError(
      "one of farmem's own threads has touched far memory, and would wait for ever; a plug-in or "
      "another library may have done that, so run without it, or else please report this"));
}

FaultHandler::FaultHandler(Workshop workshop, Queue& queue, PrefetchPolicy& policy)
    : pager_(workshop.pager), mover_(workshop.mover), loader_(workshop, queue, Lane::kDemand) {
  const Pager::Lock lock(pager_);
  pager_.policy = &policy;
}

bool FaultHandler::Accept(const Fault& fault) {
  Pending pending{fault, Clock::now()};
  if (Serve(pending)) return pending.alone;
  if (parked_.full()) {
    mover_.userfault().Wake(PageRange::Of(fault.page, 1));  // It will fault again.
  } else {
    parked_.Push(pending);
  }
  return false;
}

void FaultHandler::RetryParked() {
  size_t still_parked = 0;
  for (Pending& pending : parked_) {
    ++pending.tries;
    if (!Serve(pending)) parked_[still_parked++] = pending;
  }
  parked_.Truncate(still_parked);
}

bool FaultHandler::Serve(Pending& pending) {
  PageSet zeros;
  {
    const Pager::Lock lock(pager_);
    if (!Start(pending, zeros)) return false;
  }
  if (!zeros.empty()) FillZeros(pending.fault.page.chunk_start(), zeros);
  return true;
}

bool FaultHandler::Park() {
  pager_.WaitForProgress(Role::kFaultThread);
  return false;
}

bool FaultHandler::Start(Pending& pending, PageSet& zeros) {
  const Fault& fault = pending.fault;
  if (std::ranges::count(pager_.runtime_threads, fault.thread) > 0) {
    ServeOwnThread(fault.page);
    return true;
  }
  if (pager_.IsFenced(fault.page)) return Park();
  const Traits* const traits = pager_.ledger.regions.Find(fault.page);
  if (traits == nullptr || !traits->paged) {
    ServeUnknown(fault.page);
    return true;
  }

  Chunk& chunk = pager_.ledger.table.Use(fault.page);
  const size_t i = fault.page.index_in_chunk();
  if (pending.marked && !chunk.wanted[i]) {
    // The prefetcher has served it, and the page may even have left again.
    mover_.userfault().Wake(PageRange::Of(fault.page, 1));
    return true;
  }
  if (chunk.busy[i]) {
    if (chunk.resident[i] || fault.write_protected) return Park();
    chunk.wanted.Add(i);  // Whoever installs it wakes the thread.
    if (chunk.stored[i]) {
      CountWait(pending, chunk);
      loader_.NoteWait();
      if (!chunk.on_request || !chunk.busy.full()) Report(pending, chunk, Access::Kind::kHit);
    } else {
      ReportFirstTouch(pending, chunk, 1);
    }
    return true;
  }
  if (chunk.removed[i] && !fault.write_protected) {
    // The discard has happened, so all that it took can come back as any zeros do.
    pager_.ledger.Forget(chunk,
                         FindMissing(mover_.inspector(), chunk.first, chunk.removed - chunk.busy));
  }
  if (chunk.resident[i]) {
    ServeResident(pending, chunk);
    return true;
  }
  if (chunk.sealed) return Park();

  if (chunk.staged[i]) {
    if (!loader_.has_room_for_page() || !loader_.has_room_for_chunk()) return Park();
    loader_.StartStaged(chunk, i, ShouldProtect(fault, chunk));
    Report(pending, chunk, Access::Kind::kHit);
    return true;
  }
  if (!chunk.stored[i]) return StartZero(pending, chunk, zeros);

  CountWait(pending, chunk);
  // To the policy, waits for hinted chunks would look like a stride of one chunk.
  const Request* const request = pager_.RequestFor(fault.page);
  if (request == nullptr || !request->hinted || request->pages.count < kChunkPages)
    Report(pending, chunk, request != nullptr ? Access::Kind::kHit : Access::Kind::kMiss);
  if (WaitForPrefetcher(pending, chunk)) return false;
  if (!loader_.has_room_for_page() || !HasRoomFor(chunk, 1)) return Park();
  chunk.wanted.Add(i);
  chunk.granule.OnMiss(i, chunk.resident);
  pager_.follow_credit.store(Chaser::kCredit, std::memory_order_relaxed);
  loader_.StartPage(chunk, i, ShouldProtect(fault, chunk), false);
  pending.alone = true;
  return true;
}

// Fetching the page alone would split a chunk that is about to come whole.
bool FaultHandler::WaitForPrefetcher(Pending& pending, Chunk& chunk) {
  if (pager_.forking || pending.tries >= kPatience || !chunk.granule.may_be_whole() ||
      pager_.RequestFor(pending.fault.page) == nullptr) {
    return false;
  }
  chunk.wanted.Add(pending.fault.page.index_in_chunk());
  pending.marked = true;
  return true;
}

// The reclaimer touches resident pages, which the program may just have discarded.
void FaultHandler::ServeOwnThread(PageNo page) {
  Chunk* const chunk = pager_.ledger.table.Find(page);
  if (chunk == nullptr || !chunk->resident[page.index_in_chunk()]) DieOfOwnFault();
  chunk->clean.Remove(page.index_in_chunk());
  mover_.userfault().Touch(page);
  mover_.userfault().Unprotect(PageRange::Of(page, 1));
  mover_.userfault().Wake(PageRange::Of(page, 1));
}

// The page has been unmapped since, or a system call that we did not see has grown a mapping.
void FaultHandler::ServeUnknown(PageNo page) {
  const PageRange range = PageRange::Of(page, 1);
  if (mover_.userfault().Touch(page) == 0) {
    mover_.events().Push({Change::Kind::kGrow, range, {}});
    pager_.Wake(Role::kReclaimer);
  }
  mover_.userfault().Unprotect(range);
  mover_.userfault().Wake(range);
}

// If a request fails because a change is unread, the thread is woken and faults again.
// These calls are made under the lock, or the reclaimer could take the page first.
void FaultHandler::ServeResident(const Pending& pending, Chunk& chunk) {
  const PageNo page = pending.fault.page;
  const size_t i = page.index_in_chunk();
  if (pending.fault.write_protected) {
    if (chunk.clean[i]) pager_.stays_clean.Add(-kCleanPerWritten);
    if (chunk.clean[i] && pager_.ledger.IsReadOnly(chunk, i)) chunk.written_anyway = true;
    chunk.clean.Remove(i);
    if (mover_.userfault().Unprotect(PageRange::Of(page, 1)) == 0) return;
  } else if (pending.tries == 0) {
    // Nearly always another thread's fault was first. But a raw system call may have dropped it.
    chunk.clean.Remove(i);
    mover_.userfault().Touch(page);
  }
  mover_.userfault().Wake(PageRange::Of(page, 1));
}

bool FaultHandler::StartZero(Pending& pending, Chunk& chunk, PageSet& zeros) {
  const size_t i = pending.fault.page.index_in_chunk();
  const ChunkTraits traits = pager_.ledger.regions.Describe(chunk.first);
  const PageSet untouched =
      traits.paged - chunk.resident - chunk.stored - chunk.busy - chunk.staged;
  Section& section = pager_.ledger.SectionOf(chunk);
  const Forecast* const forecast = pager_.PolicyOf(chunk.section).forecast();
  const PageSet needed = forecast == nullptr ? PageSet() : forecast->Needed(chunk.first);
  const bool sparse = needed[i] && !needed.full();
  const bool may_be_whole =
      traits.movable.full() && !pager_.forking && section.takes_chunks() && !sparse;

  if (may_be_whole && untouched.full() && pager_.dense_first_touch.good()) {
    section.budget.NoteWholeChunk();
    if (!loader_.has_room_for_chunk() || !HasRoomFor(chunk, kChunkPages)) return Park();
    if (const std::optional<Frame> frame = pager_.frames.TakeAny()) {
      chunk.speculative = true;
      loader_.StartChunk(chunk, untouched, *frame, false);
      ReportFirstTouch(pending, chunk, kChunkPages);
      return true;
    }
  }

  if (pending.tries == 0) chunk.granule.OnMiss(i, chunk.resident);
  const bool sequential = i > 0 && chunk.resident[i - 1] && chunk.granule.may_be_whole() && !sparse;
  if (sequential && may_be_whole && pending.tries == 0 &&
      ++chunk.zero_faults == kZeroFaultsForChunk) {
    pager_.dense_first_touch.Add(2);
    pager_.Ask(
        {.pages = {chunk.first, 1, kChunkPages, std::nullopt, true}, .section = chunk.section});
    ReportFirstTouch(pending, chunk, kChunkPages);
  }
  if (WaitForPrefetcher(pending, chunk)) {
    ReportFirstTouch(pending, chunk, 1);
    return false;
  }

  const size_t end = std::min(untouched.NextRun(i).end, i + (sequential ? kZerosAround : 1));
  if (!HasRoomFor(chunk, end - i)) return Park();
  zeros = PageSet::Of({i, end});
  pager_.Claim(chunk, zeros);
  ReportFirstTouch(pending, chunk, end - i);
  pending.alone = true;
  return true;
}

void FaultHandler::FillZeros(PageNo first, const PageSet& pages) {
  const PageSet gone = mover_.CopyIn(first, pages, mover_.small_frame(kZerosFrame)).absent();
  const Pager::Lock lock(pager_);
  Chunk& chunk = pager_.ledger.table.Use(first);
  pager_.ledger.Arrive(chunk, pages - gone);
  pager_.ledger.Unclaim(chunk, gone);
  chunk.had_small_pages = true;
  pager_.HeedHints(chunk);  // The thread has been running since the copy.
  pager_.NoteProgress();
}

bool FaultHandler::HasRoomFor(const Chunk& chunk, size_t pages) const {
  if (pager_.forking || pager_.HasRoomFor(pager_.ledger.SectionOf(chunk), pages)) return true;
  pager_.Wake(Role::kReclaimer);
  return false;
}

void FaultHandler::Report(Pending& pending, const Chunk& chunk, Access::Kind kind) {
  if (std::exchange(pending.reported, true)) return;
  if (pending.fault.page == pager_.awaited.load(std::memory_order_relaxed)) return;
  prefetches_.Clear();
  if (const size_t line = pager_.ledger.SectionOf(chunk).spec.line_bytes / kPageSize;
      line > 1 && kind == Access::Kind::kMiss) {
    prefetches_.Add({chunk.first + RoundDown(pending.fault.page.index_in_chunk(), line), 1,
                     static_cast<uint32_t>(line), std::nullopt});
  }
  pager_.PolicyOf(chunk.section)
      .OnAccess({kind, pending.fault.page, pending.fault.thread, chunk.granule.fills_up(),
                 !chunk.granule.may_be_whole()},
                prefetches_);
  Obey(pending.fault, chunk.section);
}

void FaultHandler::ReportFirstTouch(Pending& pending, const Chunk& chunk, size_t pages) {
  if (std::exchange(pending.reported, true)) return;
  prefetches_.Clear();
  pager_.PolicyOf(chunk.section)
      .OnFirstTouch({Access::Kind::kHit, pending.fault.page, pending.fault.thread, false,
                     !chunk.granule.may_be_whole()},
                    pages, prefetches_);
  Obey(pending.fault, chunk.section);
}

void FaultHandler::Obey(const Fault& fault, SectionId id) {
  const bool protect = !fault.write && pager_.stays_clean.good();
  for (const Prefetch& prefetch : prefetches_.requests()) {
    pager_.Ask({.pages = prefetch, .protect = protect, .section = id});
    if (protect && prefetch.count < kChunkPages)
      pager_.stays_clean.Add(static_cast<int>(prefetch.count));
  }

  Ledger& ledger = pager_.ledger;
  Section& section = ledger.section(id);
  for (Prefetch rest = prefetches_.used(); rest.count > 0;) {
    Chunk* const chunk = ledger.table.Find(rest.first);
    PageSet pages = rest.TakeChunk();
    if (chunk == nullptr || chunk->section != id) continue;
    pages -= PageSet::Within(chunk->first, PageRange::Of(fault.page, 1));
    // The program's own hints come first.
    if (section.aging.Expire(*chunk, (pages & chunk->resident) - chunk->busy) &&
        !section.order.oldest()->hinted) {
      section.order.MakeOldest(*chunk);
    }
  }
}

void FaultHandler::CountWait(Pending& pending, const Chunk& chunk) {
  if (std::exchange(pending.counted, true)) return;
  pager_.Count(chunk, &Traffic::demand_faults, 1);
  pager_.waits.Begin(pending.fault.page, pending.since);
}

bool FaultHandler::ShouldProtect(const Fault& fault, const Chunk& chunk) {
  if (!fault.write && pager_.ledger.IsReadOnly(chunk, fault.page.index_in_chunk())) return true;
  if (fault.write || (!pager_.stays_clean.good() && ++unprotected_ % kSampleEvery != 0))
    return false;
  pager_.stays_clean.Add(1);
  return true;
}

}  // namespace farmem
