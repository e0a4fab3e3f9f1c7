#include "prefetch/tape/player.h"

#include <cstdlib>

namespace farmem {

TapePlayer::TapePlayer(Tape tape, const Allocations& allocations, const Residency& residency,
                       size_t local_pages, std::unique_ptr<PrefetchPolicy> fallback)
    : resolver_(std::move(tape), allocations, residency, local_pages),
      cursors_(resolver_.tape()),
      look_ahead_(resolver_, local_pages),
      working_set_(resolver_, cursors_, local_pages),
      locator_(resolver_, cursors_, working_set_),
      ranker_(resolver_, cursors_, working_set_),
      fallback_(std::move(fallback)) {}

void TapePlayer::OnAccess(const Access& access, PrefetchList& out) {
  Thread& thread = threads_.Of(access.thread);
  if (Follow(access, thread, out)) {
    ++explained_;
    if (thread.backoff.KeepsMissing(access.missed()) || working_set_.KeepsMissingOneChunk())
      Suspend(access, thread);
    return;
  }
  ++unexplained_;
  ranker_.OnUnexplained(access);
  fallback_->OnAccess(access, out);
  const auto is_wide = [](const Prefetch& it) { return std::abs(it.stride) > kDenseStride; };
  if (std::ranges::any_of(out.requests(), is_wide)) thread.strided_for = playback::kStridedFor;
}

void TapePlayer::OnFirstTouch(const Access& access, size_t, PrefetchList& out) {
  Follow(access, threads_.Of(access.thread), out);
}

void TapePlayer::Resize(size_t local_pages) {
  look_ahead_.Resize(local_pages);
  working_set_.Resize(local_pages);
  fallback_->Resize(local_pages);
}

void TapePlayer::OnVictim(PageNo chunk, uint64_t rank) {
  if (!playback::Ranker::IsInUse(rank)) return;
  working_set_.OnEvicted(chunk);
  for (playback::Cursor& cursor : cursors_.all()) {
    if (cursor.ForgetRequestsIn(chunk)) look_ahead_.Shrink();
  }
}

bool TapePlayer::Follow(const Access& access, Thread& thread, PrefetchList& out) {
  cursors_.Tick();
  if (thread.strided_for > 0) --thread.strided_for;
  if (thread.backoff.SkipAccess()) return false;
  const bool strided = thread.strided_for > 0;

  if (playback::Cursor* const cursor = cursors_.Of(access.thread)) {
    if (resolver_.CorrectAliases(cursor->track(), cursor->at(), access.page)) {
      for (playback::Cursor& each : cursors_.all()) each.ForgetRequests();
    }
    if (const std::optional<uint32_t> entry = locator_.FindNear(*cursor, access.page, strided)) {
      OnEntry(*cursor, *entry, access, out);
      return true;
    }
    if (access.missed()) working_set_.RefetchAround(*cursor, access.page, out);
    if (cursor->NoteUnexplained()) {
      Suspend(access, thread);
      return false;
    }
    const uint32_t gap = resolver_.NextGap(cursor->track(), cursor->at());
    if (cursor->scanned() >= gap) cursor->EnterGap(gap);
  }

  const std::optional<playback::Locator::Place> place = locator_.Search(access, strided);
  if (!place) return false;
  OnEntry(cursors_.Attach(access.thread, place->track, place->entry), place->entry, access, out);
  return true;
}

void TapePlayer::OnEntry(playback::Cursor& cursor, uint32_t entry, const Access& access,
                         PrefetchList& out) {
  cursor.NoteExplained(cursors_.now());
  const bool dense = cursor.entries()[entry].dense();
  const bool behind = entry < cursor.at();
  const Prefetch chunk = playback::WholeChunk(access.page);
  if (dense && resolver_.CountMissing(chunk) > 0 && !(behind && NeedsPartOf(chunk.first))) {
    out.Add(chunk);
    working_set_.OnChunkMiss(cursor, access);
    if (behind) look_ahead_.Shrink();
  }
  if (behind && access.missed()) {
    working_set_.RefetchAround(cursor, access.page, out);
    if (!dense) cursor.NoteMissBehind(entry);
  }

  if (!cursor.Advance(entry, access)) return;
  if (!access.missed()) {
    locator_.ForgetCandidates(access.thread);
    ranker_.OnKeyHit();
  }
  working_set_.OnAdvance(cursor);
  look_ahead_.Extend(cursor, cursors_.CountActive(), access.page, out);
}

void TapePlayer::Suspend(const Access& access, Thread& thread) {
  thread.backoff.Suspend();
  working_set_.ForgetChunkMisses();
  if (playback::Cursor* const cursor = cursors_.Of(access.thread)) cursor->Detach();
}

}  // namespace farmem
