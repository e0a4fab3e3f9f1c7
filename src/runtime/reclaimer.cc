#include "runtime/reclaimer.h"

#include "base/log.h"
#include "runtime/changes.h"

namespace farmem {
namespace {

// Bounds how long a search holds the lock.
constexpr size_t kChunksPerSearch = 16;
constexpr size_t kFewHotPages = kChunkPages / 8;
constexpr size_t kQuietOverdraft = 16 * kMiB / kPageSize;
constexpr Duration kPinPatience = std::chrono::milliseconds(250);
// A thread that has resumed after announcing a discard is a few instructions from making it. Pages
// that are still there this much later were given up lazily, and may have been written since.
constexpr Duration kDiscardPatience = std::chrono::milliseconds(100);

}  // namespace

Reclaimer::Reclaimer(Workshop workshop, Store& store, Queue& queue)
    : pager_(workshop.pager),
      mover_(workshop.mover),
      store_name_(workshop.store_name),
      queue_(queue),
      slabs_(workshop.pager, store),
      rings_(workshop.pager) {
  for (size_t id = 0; id < kBatches; ++id) free_batches_.Push(id);
}

bool Reclaimer::Step() {
  const bool changed = ApplyChanges(pager_, mover_);
  const bool reaped = ReapWrites() || changed;
  if (DropSpareFrame()) return true;
  if (!free_batches_.empty() && transfers_ + kChunkPages <= kQueueDepth) {
    const size_t id = free_batches_.Pop();
    batches_[id].frame = mover_.small_frame(kFirstEvictionFrame + id);
    const Search search = FindVictims(batches_[id]);
    if (search == Search::kFound) {
      Evict(id);
    } else {
      free_batches_.Push(id);
    }
    if (search != Search::kNothingToDo) return true;
  }
  return reaped || slabs_.FreeEmptySlab();
}

// The sections take turns.
Reclaimer::Search Reclaimer::FindVictims(Batch& batch) {
  const Pager::Lock lock(pager_);
  awaits_pins_ = false;
  pager_.shelf.DropStaleChunks();
  const std::span<Section> sections = pager_.ledger.sections();
  for (size_t tried = 0; tried < sections.size(); ++tried) {
    const Search search = FindVictimsIn(sections[++turn_ % sections.size()], batch);
    if (search != Search::kNothingToDo) return search;
  }
  return Search::kNothingToDo;
}

// The first lap over the chunks spares hot and new pages, and the second does not.
Reclaimer::Search Reclaimer::FindVictimsIn(Section& section, Batch& batch) {
  Ledger& ledger = pager_.ledger;
  if (ClaimUnwanted(section, batch)) return Search::kFound;
  section.evicting =
      section.budget.NeedsEviction() || (section.evicting && section.budget.IsWorthGoingOn());
  if (!section.evicting) return Search::kNothingToDo;

  if (!pager_.forking && section.fruitless == 0 && IsRanked(section) && ClaimBestRanked(batch))
    return Search::kFound;

  for (size_t looked = 0; !pager_.forking && section.fruitless < 2 * section.order.size();
       ++looked) {
    if (looked == kChunksPerSearch) return Search::kKeepLooking;
    Chunk& chunk = *section.order.oldest();
    section.order.MakeNewest(chunk);
    const bool spare = ++section.fruitless <= section.order.size();
    if (pager_.IsFenced(chunk.first)) continue;
    const ChunkTraits traits = ledger.regions.Describe(chunk.first);
    const PageSet victims = Victims(chunk, traits, spare);
    if (victims.empty()) continue;
    Claim(batch, chunk, victims, traits);
    return Search::kFound;
  }

  section.fruitless = 0;
  section.evicting = false;
  if (!section.budget.NeedsEviction()) return Search::kNothingToDo;
  if (pager_.forking || !pager_.fences.empty() || !mover_.events().empty() ||
      section.totals.leaving > 0) {
    pager_.WaitForProgress(Role::kReclaimer);
  } else if (MayOverdraw(section)) {
    section.budget.Overdraw();
    pager_.NoteProgress();
  }
  return Search::kNothingToDo;
}

// Pins for I/O are soon over, and are not worth a warning. But the kernel can leave unpinning to a
// worker, so they pile up until the program pauses.
bool Reclaimer::MayOverdraw(Section& section) {
  if (warned_ || section.totals.charged <= section.budget.pages() + kQuietOverdraft) return true;
  const bool blind = pager_.hides_pins && !mover_.can_move();
  if (!section.stuck_since) section.stuck_since = Pager::now();
  awaits_pins_ = !blind && Pager::now() - *section.stuck_since < kPinPatience;
  if (awaits_pins_) return false;
  WarnOnce(blind && pager_.blind_to_rings
               ? "there is no telling whether the program uses io_uring, whose buffers cannot be "
                 "evicted safely without UFFDIO_MOVE; mount /proc, or use Linux 6.8 or later"
           : blind ? "the program uses io_uring or AIO, whose buffers cannot be evicted safely "
                     "without UFFDIO_MOVE; use Linux 6.8 or later"
                   : "the rest is locked or pinned; lock less, or raise --local");
  return true;
}

bool Reclaimer::IsRanked(const Section& section) const {
  return &section == &pager_.ledger.main() && pager_.policy != nullptr &&
         pager_.policy->forecast() != nullptr && pager_.policy->forecast()->RanksVictims();
}

// Ranking every chunk would take too long, so they take turns.
bool Reclaimer::ClaimBestRanked(Batch& batch) {
  Section& section = pager_.ledger.main();
  Chunk* best = nullptr;
  uint64_t best_rank = 0;
  PageSet best_victims;
  for (size_t left = std::min(section.order.size(), kChunksRanked); left > 0; --left) {
    Chunk& chunk = *section.order.oldest();
    section.order.MakeNewest(chunk);
    const uint64_t rank = pager_.policy->forecast()->Rank(chunk.first);
    if (best != nullptr && rank <= best_rank) continue;
    const PageSet victims = RankedVictims(chunk, chunk.huge);
    if (victims.empty()) continue;
    best = &chunk;
    best_rank = rank;
    best_victims = victims;
  }
  if (best == nullptr) return false;
  ++section.fruitless;
  if (!(best_victims & pager_.policy->forecast()->Needed(best->first)).empty() &&
      ClaimUnneeded(batch))
    return true;
  pager_.policy->forecast()->OnVictim(best->first, best_rank);
  Claim(batch, *best, best_victims, pager_.ledger.regions.Describe(best->first));
  return true;
}

// Under a scatter every chunk is in use, but only a few pages of each.
bool Reclaimer::ClaimUnneeded(Batch& batch) {
  Section& section = pager_.ledger.main();
  for (size_t left = std::min(section.order.size(), kChunksRanked); left > 0; --left) {
    Chunk& chunk = *section.order.oldest();
    section.order.MakeNewest(chunk);
    // One of which nothing is needed has been ranked, and the policy had its reasons.
    const PageSet needed = pager_.policy->forecast()->Needed(chunk.first);
    if (needed.empty() || needed.full()) continue;
    const PageSet victims = RankedVictims(chunk, !chunk.granule.may_be_whole()) - needed;
    if (victims.count() < kFewestUnneeded) continue;
    Claim(batch, chunk, victims, pager_.ledger.regions.Describe(chunk.first));
    return true;
  }
  return false;
}

// What was hot is only a guess at what will be, and the policy knows better. But a few pages that
// are always in use, such as an interpreter's, never missed and so are on no tape.
PageSet Reclaimer::RankedVictims(const Chunk& chunk, bool all) const {
  if (pager_.IsFenced(chunk.first)) return {};
  const PageSet victims = Victims(chunk, pager_.ledger.regions.Describe(chunk.first), false);
  if (all) return victims;
  const PageSet overruled = chunk.kept.count() > kFewHotPages ? chunk.kept : PageSet();
  return victims - pager_.ledger.main().aging.Spared(chunk, victims - overruled);
}

// Hints put their chunks first in the order.
bool Reclaimer::ClaimUnwanted(Section& section, Batch& batch) {
  while (Chunk* const chunk = section.order.oldest()) {
    // A page that is being flushed keeps its hint until it is back.
    PageSet unwanted = (chunk->unwanted & chunk->resident) - chunk->busy;
    if (!chunk->hinted) break;
    if (pager_.forking || pager_.IsFenced(chunk->first)) {
      pager_.WaitForProgress(Role::kReclaimer);
      break;
    }
    // A batch either leaves or stays, so the chunk may need a second turn.
    const bool stays = !(unwanted & chunk->staying).empty();
    chunk->hinted = stays && !(unwanted - chunk->staying).empty();
    if (stays) unwanted &= chunk->staying;
    if (!chunk->hinted) section.order.MakeNewest(*chunk);
    const ChunkTraits traits = pager_.ledger.regions.Describe(chunk->first);
    const PageSet victims =
        (Victims(*chunk, traits, false) & unwanted) - (stays ? chunk->clean : PageSet());
    chunk->unwanted -= unwanted;
    chunk->staying -= unwanted;
    if (victims.empty()) {
      pager_.NoteProgress();
      continue;
    }
    Claim(batch, *chunk, victims, traits);
    batch.stays = stays;
    return true;
  }
  return false;
}

PageSet Reclaimer::Victims(const Chunk& chunk, const ChunkTraits& traits, bool spare) const {
  PageSet victims = (chunk.resident & traits.evictable) - chunk.busy;
  if (pager_.hides_pins) victims &= chunk.clean | (mover_.can_move() ? traits.movable : PageSet());
  if (!spare) return victims;
  const PageSet spared = pager_.ledger.SectionOf(chunk).aging.Spared(chunk, victims);
  // Splitting a huge page costs more than fetching a few hot pages again.
  if (chunk.huge) return spared.count() > kChunkPages / 2 ? PageSet() : victims;
  return victims - spared;
}

void Reclaimer::Claim(Batch& batch, Chunk& chunk, const PageSet& pages, const ChunkTraits& traits) {
  batch.chunk = &chunk;
  batch.pages = pages;
  batch.stored = chunk.stored;
  batch.clean = pages & chunk.clean;
  // Dropping pages in place is then slow; see dropper.h.
  if (mover_.can_move() && mover_.events().has_seen_unmap()) batch.clean -= traits.movable;
  batch.movable = mover_.can_move() ? (pages - batch.clean) & traits.movable : PageSet();
  batch.removed = pages & chunk.removed;
  batch.discard_may_come =
      !batch.removed.empty() && Pager::now() < chunk.removed_at + kDiscardPatience;
  batch.gaps = traits.paged - chunk.resident - chunk.busy;
  batch.may_copy = !pager_.hides_pins;
  batch.frame_used = pages != batch.clean;
  batch.dirty = {};
  batch.error = 0;
  batch.stays = false;
  batch.pooled.reset();
  if (chunk.huge && batch.movable.full()) batch.pooled = pager_.frames.TakeEmpty();
  if (!mover_.can_move() && (pages - chunk.clean).count() > kChunkPages / 2) {
    batch.pooled = pager_.frames.TakeAny();
  }
  if (batch.pooled) batch.frame = batch.pooled->first;
  pager_.ledger.Claim(chunk, pages);
  chunk.sealed = true;
}

PageSet Reclaimer::FindDiscarded(const Batch& batch) const {
  if (batch.removed.empty()) return {};
  if (!batch.discard_may_come) mover_.AwaitDiscards();
  PageSet missing;
  // Pages are also missing after a move that has not been applied.
  mover_.events().Retry([&] {
    missing = FindMissing(mover_.inspector(), batch.chunk->first, batch.removed);
    if (mover_.events().Overlaps(batch.chunk->range())) missing = {};
    return mover_.userfault().IsChanging() ? EAGAIN : 0;
  });
  return missing;
}

Mover::Outcome Reclaimer::Extract(const Batch& batch) {
  const PageNo first = batch.chunk->first;
  const PageSet missing = FindDiscarded(batch);
  const PageSet skipped = batch.discard_may_come ? batch.removed : missing;
  Mover::Outcome outcome = mover_.MoveOut(first, batch.movable - skipped, batch.frame);
  outcome.gone |= missing;
  // Until it is written to, the kernel may drop such a page even from the frame.
  (outcome.taken & batch.removed).ForEach([&](size_t i) {
    asm volatile("orb $0, %0" : "+m"(*(batch.frame + i).pointer()));
  });
  PageSet to_copy = (batch.pages - batch.clean - batch.movable - skipped) | outcome.unmovable;
  if (!batch.may_copy && !outcome.shared) to_copy = {};
  const auto may_be_pinned = [&] {
    return outcome.shared ? !mover_.inspector().IsSharedHuge(first) : rings_.Look();
  };
  const Mover::Outcome copied = mover_.CopyOut(
      first, to_copy, batch.clean, batch.gaps | outcome.taken, batch.frame, may_be_pinned);
  outcome.taken |= copied.taken;
  outcome.gone |= copied.gone;
  return outcome;
}

void Reclaimer::Evict(size_t id) {
  Batch& batch = batches_[id];
  Chunk& chunk = *batch.chunk;
  Ledger& ledger = pager_.ledger;
  const Mover::Outcome outcome = Extract(batch);

  PageSet zeros;
  (outcome.taken - batch.clean).ForEach([&](size_t i) {
    const std::optional<Digest> digest = ledger.digester->Of((batch.frame + i).pointer());
    if (!digest) {
      zeros.Add(i);
    } else if (!batch.stored[i] || *digest != chunk.entries[i].digest) {
      chunk.entries[i].digest = *digest;
      batch.dirty.Add(i);
    }
  });

  {
    const Pager::Lock lock(pager_);
    chunk.sealed = false;
    if (!pager_.keeps_chunks_whole && !IsRanked(ledger.SectionOf(chunk)))
      chunk.granule.OnEviction(outcome.taken, batch.dirty, zeros);
    chunk.granule.OnRewrite(batch.dirty & batch.stored, chunk.huge);
    if (std::exchange(chunk.speculative, false)) {
      pager_.dense_first_touch.Add(zeros.count() > kChunkPages * 7 / 8 ? -2 : 1);
    }
    if (!outcome.taken.empty()) {
      if (!outcome.taken.full()) chunk.had_small_pages = true;
      chunk.huge = false;
      chunk.zero_faults = 0;
      ledger.SectionOf(chunk).fruitless = 0;
      ledger.SectionOf(chunk).stuck_since.reset();
    }
    if (!outcome.gone.empty()) ledger.SectionOf(chunk).fruitless = 0;
    // Trying to move a page may have lifted its protection.
    chunk.clean -= batch.movable;
    ledger.Unclaim(chunk, batch.pages - outcome.taken);
    ledger.Forget(chunk, outcome.gone);
    ledger.Unstore(chunk, zeros);
    // A frame and the room that it stands for must become free together, or a fresh one is used.
    batch.pages = batch.pooled && batch.dirty.empty() ? outcome.taken : batch.dirty;
    if (batch.stays) batch.pages = outcome.taken;
    Depart(chunk, outcome.taken - batch.pages);
    if (!batch.pages.full()) pager_.NoteProgress();
  }

  if (batch.dirty.empty()) return Finish(id, absl::OkStatus());
  if (const absl::Status placed = slabs_.Place(chunk, batch.dirty); !placed.ok()) {
    return Finish(id, placed);
  }
  batch.sent = Clock::now();
  batch.transfers =
      PushTransfers(queue_, Direction::kWrite, chunk.entries, batch.dirty, batch.frame, id);
  transfers_ += batch.transfers;
}

void Reclaimer::Depart(Chunk& chunk, const PageSet& pages) {
  pager_.ledger.Depart(chunk, pages);
  pager_.Count(chunk, &Traffic::pages_evicted, pages.count());
  pager_.ledger.SectionOf(chunk).budget.Repay(pages.count());
}

bool Reclaimer::ReapWrites() {
  std::array<Completion, 64> completions;
  const size_t count = transfers_ > 0 ? queue_.Reap(completions) : 0;
  transfers_ -= count;
  for (const Completion& completion : std::span(completions).first(count)) {
    Batch& batch = batches_[completion.tag];
    if (completion.error != 0) batch.error = completion.error;
    if (--batch.transfers > 0) continue;
    Finish(completion.tag, batch.error == 0
                               ? absl::OkStatus()
                               : ErrnoStatus(batch.error, "cannot write to " + store_name_));
  }
  return count > 0;
}

// Pages that were only flushed, or could not be written, go back where they were.
void Reclaimer::Finish(size_t id, const absl::Status& status) {
  const Batch& batch = batches_[id];
  Ledger& ledger = pager_.ledger;
  const bool back = (batch.stays || !status.ok()) && !batch.pages.empty();
  PageSet moved;
  PageSet gone;
  if (back) {
    if (batch.stays && batch.pooled && batch.pages.full())
      moved = mover_.MoveIn(batch.chunk->first, batch.frame);
    gone = mover_.CopyIn(batch.chunk->first, batch.pages - moved, batch.frame).absent();
  }

  bool keep_frame = batch.pooled && moved.empty() && mover_.IsReusable(batch.frame);
  if (keep_frame && mover_.can_move()) {
    rings_.LookNowAndThen();
    const Pager::Lock lock(pager_);
    keep_frame = !pager_.lends_pages;
  }
  if (!keep_frame && batch.frame_used) mover_.Empty(batch.frame);
  free_batches_.Push(id);

  const Pager::Lock lock(pager_);
  if (batch.pooled) pager_.frames.Put({batch.frame, keep_frame});
  pager_.NoteProgress();
  // With no pages of ours in it, the chunk may be gone.
  if (batch.pages.empty()) return;
  Chunk& chunk = *batch.chunk;
  if (status.ok()) {
    const size_t written = batch.dirty.count();
    pager_.counters.pages_written += written;
    if (written >= kChunkPages / 2) {
      const Duration time = (Clock::now() - batch.sent) / static_cast<int64_t>(written);
      pager_.page_time = time < pager_.page_time ? time : pager_.page_time + pager_.page_time / 16;
    }
  } else {
    ledger.Unstore(chunk, batch.dirty);
    WarnOnce(std::string(status.message()).c_str());
    if (!batch.stays) ledger.SectionOf(chunk).budget.Overdraw();
  }
  if (!back) return Depart(chunk, batch.pages);
  ledger.Unclaim(chunk, batch.pages);
  chunk.huge = moved.full();
  chunk.had_small_pages = !chunk.huge;
  ledger.Forget(chunk, gone);
  if (batch.stays) pager_.HeedHints(chunk);
}

bool Reclaimer::DropSpareFrame() {
  std::optional<Frame> frame;
  if (const Pager::Lock lock(pager_); pager_.HasSpareFrames()) frame = pager_.frames.TakeFilled();
  if (!frame) return false;
  mover_.Empty(frame->first);
  const Pager::Lock lock(pager_);
  pager_.frames.Put({frame->first, false});
  pager_.NoteProgress();
  return true;
}

void Reclaimer::WarnOnce(const char* cause) {
  if (std::exchange(warned_, true)) return;
  Log(LogLevel::kWarn, "pages stay in RAM above the budget: %s", cause);
}

}  // namespace farmem
