#include "prefetch/tape/playback/cursor.h"

#include <utility>

namespace farmem::playback {

template <typename Select>
bool Cursor::EraseRequests(Select select) {
  const Request* const end = std::remove_if(requests_.begin(), requests_.end(), select);
  const bool any = end != requests_.end();
  requests_.Truncate(static_cast<size_t>(end - requests_.begin()));
  return any;
}

void Cursor::Attach(uint32_t thread, uint32_t entry) {
  if (thread != thread_ || entry < at_) keys_hit_ = 0;
  thread_ = thread;
  at_ = scanned_ = entry;
  requests_.Truncate(0);
}

// The entries before a gap would go on matching now and then, and mislead.
void Cursor::EnterGap(uint32_t entry) {
  Detach();
  at_ = entry;
  if (keys_hit_ >= kKeysToConfirm) floor_ = entry;
}

void Cursor::NoteExplained(uint64_t now) {
  unexplained_ = 0;
  last_seen_ = now;
}

bool Cursor::NoteUnexplained() {
  return ++unexplained_ == kUnexplainedToLeave && keys_hit_ < kKeysToConfirm;
}

// Misses that follow the track, but behind the cursor, show that a key was touched too early.
void Cursor::NoteMissBehind(uint32_t entry) {
  const uint32_t last = std::exchange(last_behind_, entry);
  misses_behind_ = entry >= last && entry - last <= kSlack ? misses_behind_ + 1 : 1;
  if (misses_behind_ < kMissesToStepBack) return;
  at_ = entry;
  requests_.Truncate(0);
}

bool Cursor::Advance(uint32_t entry, const Access& access) {
  const bool requested =
      EraseRequests([&](const Request& it) { return it.pages.Contains(access.page); });
  if (entry < at_ || !ConfirmMove(entry, requested)) return false;
  at_ = entry;
  misses_behind_ = 0;
  if (!access.missed()) ++keys_hit_;
  EraseRequests([&](const Request& it) { return it.entry < entry; });
  // After a miss, what was local when it was scanned may have left since.
  if (std::exchange(must_rescan_, false) || access.missed() || scanned_ < entry) scanned_ = entry;
  return true;
}

// One page that is touched out of turn must not carry the cursor away. A thread cannot pass a key
// unseen, unless another thread has touched it.
bool Cursor::ConfirmMove(uint32_t entry, bool requested) {
  const auto skipped_keys = std::ranges::count_if(
      requests_, [&](const Request& it) { return it.pages.marker && it.entry < entry; });
  const std::optional<uint32_t> last = std::exchange(unconfirmed_, std::nullopt);
  if (requested ? skipped_keys <= 1 : skipped_keys == 0 && entry - at_ <= kSlack) return true;
  if (last && entry > *last && (requested || entry - *last <= kSlack)) return true;
  unconfirmed_ = entry;
  return false;
}

void Cursor::ForgetRequests() {
  must_rescan_ = true;
  requests_.Truncate(0);
}

bool Cursor::ForgetRequestsIn(PageNo chunk) {
  must_rescan_ = true;
  return EraseRequests([&](const Request& it) { return it.pages.first.chunk_start() == chunk; });
}

CursorTable::CursorTable(const Tape& tape) {
  cursors_.reserve(tape.tracks.size());
  for (uint32_t track = 0; track < tape.tracks.size(); ++track)
    cursors_.emplace_back(track, tape.tracks[track]);
}

size_t CursorTable::CountActive() const {
  return static_cast<size_t>(
      std::ranges::count_if(cursors_, [&](const Cursor& it) { return IsActive(it); }));
}

Cursor* CursorTable::Of(uint32_t thread) {
  const auto cursor = std::ranges::find(cursors_, thread, &Cursor::thread);
  return cursor == cursors_.end() ? nullptr : &*cursor;
}

Cursor& CursorTable::Attach(uint32_t thread, uint32_t track, uint32_t entry) {
  if (Cursor* const old = Of(thread); old != nullptr && old->track() != track) old->Detach();
  cursors_[track].Attach(thread, entry);
  return cursors_[track];
}

}  // namespace farmem::playback
