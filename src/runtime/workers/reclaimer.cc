#include "runtime/workers/reclaimer.h"

#include "base/log.h"

namespace farmem {
namespace {

// One call drops all the clean pages between two that stay, but waits for its report to be read.
// Where they are few, it is quicker to move them out.
PageSet InShortSpans(const PageSet& clean, const PageSet& gaps) {
  PageSet few;
  (clean | gaps).ForEachRun([&](PageSet::Run span) {
    const PageSet pages = clean & PageSet::Of(span);
    if (pages.count() < kPagesPerDrop) few |= pages;
  });
  return few;
}

}  // namespace

Reclaimer::Reclaimer(WorkerContext context, Controller& controller, Queue& queue)
    : pager_(context.pager),
      ledger_(pager_.ledger()),
      mover_(context.mover),
      store_name_(context.store_name),
      controller_(controller),
      queue_(queue),
      io_uring_(pager_),
      place_([this](Store&) {
        placed_ = controller_.Place([this] { return TakeSlots(batches_[*unplaced_]); });
        return true;
      }),
      place_task_(place_, &pager_.bell(Role::kReclaimer)),
      packed_writer_(pager_, controller, queue),
      compression_(pager_) {
  for (size_t id = 0; id < kBatches; ++id) free_batches_.Push(id);
}

bool Reclaimer::Step() {
  if (warning_ && !std::exchange(warned_, true))
    Log(LogLevel::kWarn, "pages stay in RAM above the budget: %s", warning_->c_str());
  if (unplaced_ && place_task_.done()) {
    const size_t id = *std::exchange(unplaced_, std::nullopt);
    placed_.ok() ? Write(id) : Finish(id, placed_);
    return true;
  }
  const bool reaped = ReapWrites();
  if (DropSpareFrame() || compression_.DropSpares() || packed_writer_.Step()) return true;
  if (unplaced_ || free_batches_.empty() || packed_writer_.is_behind() ||
      transfers_ + kChunkPages + PackedWriter::kMostTransfers > kQueueDepth) {
    return reaped;
  }
  const size_t id = free_batches_.Pop();
  batches_[id].frame = mover_.small_frame(kFirstEvictionFrame + id);
  const Search search = FindVictims(batches_[id]);
  search == Search::kFound ? Evict(id) : free_batches_.Push(id);
  return reaped || search != Search::kNothingToDo || (warning_ && !warned_);
}

void Reclaimer::Freeze(absl::FunctionRef<void()> step) {
  const Pager::Lock lock(pager_);
  step();
}

PageSet Reclaimer::Evictable(const Chunk& chunk) {
  if (pager_.forking() || pager_.IsFenced(chunk.first())) return {};
  const ChunkTraits traits = ledger_.regions().Describe(chunk.first());
  const PageSet pages = (chunk.resident() & traits.evictable) - chunk.busy();
  if (pager_.pin_risk() < PinRisk::kUnseenIo) return pages;
  return pages & (chunk.clean() | (mover_.can_move() ? traits.movable : PageSet()));
}

// The program's own hints come first, and then the sections take turns.
Reclaimer::Search Reclaimer::FindVictims(Batch& batch) {
  awaits_pins_ = false;
  size_t sections = 0;
  {
    const Pager::Lock lock(pager_);
    pager_.staging().DropStaleChunks();
    if (ClaimRequested(batch)) return Search::kFound;
    sections = ledger_.section_count();
  }
  for (size_t left = sections; left-- > 0;) {
    const auto id = SectionId(++turn_ % sections);
    if (const Search search = FindVictimsIn(id, batch); search != Search::kNothingToDo)
      return search;
  }
  if (const Pager::Lock lock(pager_); ledger_.slots().may_have_empty_slab())
    pager_.Wake(Role::kControl);
  return Search::kNothingToDo;
}

bool Reclaimer::ClaimRequested(Batch& batch) {
  while (Chunk* const chunk = ledger_.requested().oldest()) {
    if (pager_.forking() || pager_.IsFenced(chunk->first())) {
      pager_.WaitForProgress(Role::kReclaimer);
      break;
    }
    // Busy pages keep their requests, and are queued again when they are back.
    const auto [request, pages] = chunk->TakeRequest();
    const bool stays = request == Chunk::Request::kFlush;
    if (!stays) ledger_.requested().Remove(*chunk);
    if (Claim(batch, *chunk, stays ? pages - chunk->clean() : pages, true)) {
      batch.stays = stays;
      return true;
    }
    pager_.NoteProgress();
  }
  return false;
}

bool Reclaimer::IsDue(SectionId id) {
  return pressure_[id].evicting = ledger_.budget().NeedsEviction(id, pressure_[id].evicting);
}

Reclaimer::Search Reclaimer::FindVictimsIn(SectionId id, Batch& batch) {
  ReplacementPolicy* policy = nullptr;
  CostModel costs;
  uint64_t progress = 0;
  {
    const Pager::Lock lock(pager_);
    if (!IsDue(id)) return Search::kNothingToDo;
    if (pager_.forking()) return CopeWithoutVictims(id);
    policy = &ledger_.replacement(id);
    costs = ledger_.costs();
    progress = pager_.progress();
  }
  if (id == SectionId::kDefault && pager_.policies().RanksVictims()) {
    const auto victims = policy->ChooseByRank(*this, pager_.policies());
    if (victims && Claim(batch, *victims)) return Search::kFound;
  }
  if (const auto victims = policy->Choose(*this, costs))
    return Claim(batch, *victims) ? Search::kFound : Search::kKeepLooking;
  // Pages may have become evictable behind the search.
  const Pager::Lock lock(pager_);
  return pager_.progress() == progress ? CopeWithoutVictims(id) : Search::kKeepLooking;
}

bool Reclaimer::Claim(Batch& batch, const ReplacementPolicy::Victims& victims) {
  if (victims.pages.empty()) return false;
  const Pager::Lock lock(pager_);
  Chunk* const chunk = Find(victims.chunk);
  return chunk != nullptr && Claim(batch, *chunk, victims.pages);
}

Reclaimer::Search Reclaimer::CopeWithoutVictims(SectionId id) {
  pressure_[id].evicting = false;
  if (!ledger_.budget().NeedsEviction(id)) return Search::kNothingToDo;
  if (pager_.forking() || !pager_.fences_lifted() || !mover_.events().empty() ||
      ledger_.usage().of(id).leaving > 0 || pager_.packed_writes() > 0) {
    pager_.WaitForProgress(Role::kReclaimer);
  } else if (id == SectionId::kDefault && packed_writer_.MakeRoom()) {
    return Search::kKeepLooking;
  } else if (MayOverdraw(id)) {
    ledger_.budget().Overdraw(id);
    pager_.NoteProgress();
  }
  return Search::kNothingToDo;
}

// The kernel can leave unpinning to a worker, so pins for I/O pile up until the program pauses.
bool Reclaimer::MayOverdraw(SectionId id) {
  if (warning_ || ledger_.usage().of(id).charged <= ledger_.budget().share(id) + kQuietOverdraft)
    return true;
  const bool blind = pager_.pin_risk() >= PinRisk::kUnseenIo && !mover_.can_move();
  std::optional<Clock::time_point>& since = pressure_[id].stuck_since;
  if (!since) since = Pager::now();
  awaits_pins_ = !blind && Pager::now() - *since < kWaitForPins;
  if (awaits_pins_) return false;
  warning_ = !blind ? "the rest is locked or pinned; lock less, or raise --local"
             : pager_.pin_risk() == PinRisk::kUnseenIo
                 ? "there is no telling whether the program uses io_uring, whose buffers cannot be "
                   "evicted safely without UFFDIO_MOVE; mount /proc, or use Linux 6.8 or later, "
                   "without --no-move"
                 : "the program uses io_uring or AIO, whose buffers cannot be evicted safely "
                   "without UFFDIO_MOVE; use Linux 6.8 or later, without --no-move";
  return true;
}

// Takes those of the pages that may leave, and returns whether there are any. A program that has
// `requested` it wants them out of RAM, or in the store.
bool Reclaimer::Claim(Batch& batch, Chunk& chunk, const PageSet& wanted, bool requested) {
  const PageSet pages = wanted & Evictable(chunk);
  if (pages.empty()) return false;
  const ChunkTraits traits = ledger_.regions().Describe(chunk.first());
  batch.chunk = &chunk;
  batch.pages = pages;
  batch.stored = chunk.stored();
  batch.gaps = traits.paged - chunk.resident() - chunk.busy();
  batch.may_copy = pager_.pin_risk() < PinRisk::kUnseenIo;
  batch.compression = requested ? CompressionStage::Job() : compression_.Plan(chunk, pages);
  batch.clean = pages & chunk.clean();
  // Compressing a page needs its bytes.
  if (batch.may_copy) batch.clean -= batch.compression.Likely();
  if (mover_.can_move()) batch.clean -= InShortSpans(batch.clean, batch.gaps) & traits.movable;
  // Dropping pages in place is then slow; see dropper.h.
  if (mover_.can_move() && mover_.events().has_seen_unmap()) batch.clean -= traits.movable;
  batch.movable = mover_.can_move() ? (pages - batch.clean) & traits.movable : PageSet();
  batch.removed = pages & chunk.removed();
  batch.discard_may_come =
      !batch.removed.empty() && Pager::now() < chunk.removed_at() + kWaitForDiscard;
  batch.frame_used = pages != batch.clean;
  batch.dirty = {};
  batch.error = 0;
  batch.stays = false;
  batch.pooled.reset();
  if (chunk.huge() && batch.movable.full()) batch.pooled = pager_.frames().TakeEmpty();
  if (!mover_.can_move() && (pages - chunk.clean()).count() > kChunkPages / 2)
    batch.pooled = pager_.frames().TakeAny();
  if (batch.pooled) batch.frame = batch.pooled->first;
  chunk.BeginExtraction(pages);
  return true;
}

PageSet Reclaimer::FindDiscarded(const Batch& batch) const {
  if (batch.removed.empty()) return {};
  if (!batch.discard_may_come) mover_.AwaitDiscards();
  PageSet missing;
  // Pages are also missing after a move that has not been applied.
  mover_.events().Retry([&] {
    missing = FindMissing(mover_, batch.chunk->first(), batch.removed);
    if (mover_.events().Overlaps(batch.chunk->range())) missing = {};
    return mover_.userfault().IsChanging() ? EAGAIN : 0;
  });
  return missing;
}

Mover::Outcome Reclaimer::Extract(const Batch& batch) {
  const PageNo first = batch.chunk->first();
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
    return outcome.shared ? !mover_.inspector().IsSharedHuge(first) : io_uring_.Look();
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
  const Mover::Outcome outcome = Extract(batch);

  PageSet zeros;
  const Digester& digester = ledger_.digester();
  (outcome.taken - batch.clean).ForEach([&](size_t i) {
    const std::optional<Digest> digest = digester.Of((batch.frame + i).pointer());
    if (!digest) {
      zeros.Add(i);
    } else if (!batch.stored[i] || *digest != chunk.entries()[i].digest) {
      chunk.SetDigest(i, *digest);
      batch.dirty.Add(i);
    }
  });

  const PageSet to_compress = (outcome.taken - batch.clean - zeros) & batch.compression.pages;
  bool placed = false;
  {
    const Pager::Lock lock(pager_);
    const SectionId section = chunk.section();
    ledger_.fetch_size().OnEviction(chunk, {outcome.taken, batch.dirty, zeros});
    chunk.EndExtraction(outcome.taken);
    if (!outcome.taken.empty()) pressure_[section].stuck_since.reset();
    if (!(outcome.taken | outcome.gone).empty()) ledger_.replacement(section).OnProgress();
    chunk.MarkWritable(batch.movable);  // Trying to move a page may have lifted its protection.
    chunk.Unclaim(batch.pages - outcome.taken);
    ledger_.Forget(chunk, outcome.gone);
    ledger_.Unstore(chunk, zeros);
    to_compress.empty() ? void(placed = Settle(batch, outcome.taken)) : pager_.NoteProgress();
  }
  if (!to_compress.empty()) {
    const PageSet compressed = compression_.Run(batch.compression, chunk, to_compress, batch.frame);
    packed_writer_.NoteCompressed(compressed.count());
    batch.dirty -= compressed;
    const Pager::Lock lock(pager_);
    placed = Settle(batch, outcome.taken);
  }
  if (placed) return Write(id);
  unplaced_ = id;
  controller_.Submit(place_task_);
}

bool Reclaimer::Settle(Batch& batch, const PageSet& taken) {
  // A frame and the room that it stands for must become free together, or a fresh one is used.
  const bool all_wait = batch.stays || (batch.pooled && batch.dirty.empty());
  batch.pages = all_wait ? taken : batch.dirty;
  ledger_.Depart(*batch.chunk, taken - batch.pages);
  if (!batch.pages.full()) pager_.NoteProgress();
  return batch.dirty.empty() || controller_.TryPlace([&] { return TakeSlots(batch); });
}

bool Reclaimer::TakeSlots(const Batch& batch) {
  AssumeLocked();
  return ledger_.tiers().Place(*batch.chunk, batch.dirty);
}

void Reclaimer::Write(size_t id) {
  Batch& batch = batches_[id];
  batch.sent = Pager::now();
  const Pushed pushed = batch.dirty.empty() ? Pushed()
                                            : Tiers::Put(batch.chunk->entries(), batch.dirty,
                                                         {queue_, batch.frame, id});
  batch.transfers = pushed.transfers;
  batch.slots_ahead = std::exchange(slots_in_flight_, slots_in_flight_ + pushed.slots);
  transfers_ += batch.transfers;
  if (batch.transfers == 0) Finish(id, absl::OkStatus());
}

bool Reclaimer::ReapWrites() {
  std::array<Completion, 64> completions;
  const size_t count = is_writing() ? queue_.Reap(completions) : 0;
  for (const Completion& completion : std::span(completions).first(count)) {
    if (packed_writer_.Complete(completion)) continue;
    --transfers_;
    Batch& batch = batches_[completion.tag];
    if (completion.error != 0) batch.error = completion.error;
    if (--batch.transfers > 0) continue;
    slots_in_flight_ -= batch.dirty.count();
    Finish(completion.tag, batch.error == 0
                               ? absl::OkStatus()
                               : ErrnoStatus(batch.error, "cannot write to " + store_name_));
  }
  return count > 0;
}

// Pages that were only flushed, or could not be written, go back where they were.
void Reclaimer::Finish(size_t id, const absl::Status& status) {
  const Batch& batch = batches_[id];
  const bool back = (batch.stays || !status.ok()) && !batch.pages.empty();
  PageSet moved;
  PageSet gone;
  if (back) {
    if (batch.stays && batch.pooled && batch.pages.full())
      moved = mover_.MoveIn(batch.chunk->first(), batch.frame);
    gone = mover_.CopyIn(batch.chunk->first(), batch.pages - moved, batch.frame).absent();
  }

  bool keep_frame = batch.pooled && moved.empty() && mover_.IsReusable(batch.frame);
  if (keep_frame && mover_.can_move()) {
    io_uring_.LookNowAndThen();
    const Pager::Lock lock(pager_);
    keep_frame = pager_.pin_risk() == PinRisk::kNone;
  }
  if (!keep_frame && batch.frame_used) mover_.Empty(batch.frame);
  free_batches_.Push(id);
  if (status.ok() && !batch.dirty.empty()) packed_writer_.NoteStoreWorks();

  const Pager::Lock lock(pager_);
  if (batch.pooled) pager_.frames().Put({batch.frame, keep_frame});
  // With no pages of ours in it, the chunk may be gone.
  if (batch.pages.empty()) return pager_.NoteProgress();
  Chunk& chunk = *batch.chunk;
  if (status.ok()) {
    const size_t written = batch.dirty.count();
    pager_.counters().pages_written += written;
    pager_.counters().slots_written += written;
    const Duration time = Pager::now() - batch.sent;
    if (written >= kChunkPages / 2) ledger_.costs().ObserveTransfer(time, written);
    if ((batch.dirty & batch.stored).count() > written / 2) {
      ledger_.costs().ObserveThroughput(time, written, batch.slots_ahead);
    } else {
      ledger_.costs().ObserveFirstWrite(time, written, batch.slots_ahead);
    }
  } else {
    ledger_.Unstore(chunk, batch.dirty);
    if (!warning_) warning_ = std::string(status.message());
    if (!batch.stays) ledger_.budget().Overdraw(chunk.section());
  }
  if (back) {
    chunk.PutBack(batch.pages, moved.full() ? Chunk::Mapping::kHuge : Chunk::Mapping::kSmall);
    ledger_.Forget(chunk, gone);
    if (batch.stays) pager_.QueueIfRequested(chunk);
  } else {
    ledger_.Depart(chunk, batch.pages);
  }
  pager_.NoteProgress();
}

bool Reclaimer::DropSpareFrame() {
  std::optional<Frame> frame;
  if (const Pager::Lock lock(pager_); pager_.HasSpareFrames()) frame = pager_.frames().TakeFilled();
  if (!frame) return false;
  mover_.Empty(frame->first);
  const Pager::Lock lock(pager_);
  pager_.frames().Put({frame->first, false});
  pager_.NoteProgress();
  return true;
}

}  // namespace farmem
