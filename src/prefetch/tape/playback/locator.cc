#include "prefetch/tape/playback/locator.h"

#include <utility>

namespace farmem::playback {

std::optional<uint32_t> Locator::FindNear(const Cursor& cursor, PageNo page, bool strided) const {
  const std::optional<uint32_t> entry = Nearest(cursor, page);
  // A strided pass that is off the tape crosses the last dense stretches, and needs few pages.
  const bool crosses = entry && *entry <= cursor.at() && cursor.entries()[*entry].dense() &&
                       cursor.unexplained_in_a_row() >= kUnexplainedToCross && strided;
  return crosses ? std::nullopt : entry;
}

// An entry that may still be in use comes before one that lies ahead: moving on too early would
// evict what the thread is working on.
std::optional<uint32_t> Locator::Nearest(const Cursor& cursor, PageNo page) const {
  for (const Cursor::Request& request : cursor.requests()) {
    if (request.pages.Contains(page)) return request.entry;
  }
  const auto find = [&](uint32_t first, uint32_t end) {
    return resolver_.Find(cursor.track(), page, first, end);
  };
  const uint32_t at = cursor.at();
  const std::optional<uint32_t> near = find(at, at + kSlack);
  if (near && *near <= at + 1) return near;
  if (const std::optional<uint32_t> behind = find(working_set_.WindowStart(cursor), at)) {
    // Once later entries name single pages of a dense stretch, it explains only those pages.
    const PageSet needed = working_set_.Needed(page.chunk_start());
    if (!cursor.entries()[*behind].dense() || needed.empty() || needed[page.index_in_chunk()])
      return behind;
  }
  return near ? near : find(at, cursor.scanned() + kSlack);
}

std::optional<Locator::Place> Locator::Search(const Access& access, bool strided) {
  bool matched = false;
  for (Candidate& candidate : candidates_) {
    if (candidate.thread != access.thread) continue;
    const auto [track, from] = candidate.place;
    const std::optional<uint32_t> entry = resolver_.Find(track, access.page, from, from + kSlack);
    if (!entry) continue;
    matched = true;
    candidate.last_seen = cursors_.now();
    if (!AddMatch(candidate, *entry, strided)) continue;
    for (Candidate& other : candidates_) {
      if (other.thread == access.thread || other.place.track == track) other = {};
    }
    return Place{track, *entry};
  }
  if (!matched) AddCandidates(access);
  return std::nullopt;
}

void Locator::ForgetCandidates(uint32_t thread) {
  for (Candidate& candidate : candidates_) {
    if (candidate.thread == thread) candidate = {};
  }
}

// Moves the candidate on to the entry. Returns whether it now has enough matches.
bool Locator::AddMatch(Candidate& candidate, uint32_t entry, bool strided) const {
  const uint32_t from = std::exchange(candidate.place.entry, entry);
  if (from == entry) return false;
  const Cursor& cursor = cursors_[candidate.place.track];
  const bool jumps =
      entry < cursor.at() || (cursor.thread() == candidate.thread && cursors_.IsActive(cursor));
  if (!CanPassUnseen(cursor, from, entry) ||
      (jumps && strided && cursor.entries()[entry].dense())) {
    candidate.matches = 1;
    return false;
  }
  return ++candidate.matches >= (jumps ? kMatchesToJump : kMatchesToJoin);
}

// Whether a thread could have gone from one entry to the other without missing on those between.
bool Locator::CanPassUnseen(const Cursor& cursor, uint32_t from, uint32_t to) const {
  const auto is_far = [&](Prefetch piece) {
    return resolver_.CountMissing(piece) > piece.count * kFarEntryPercent / 100;
  };
  int far = 0;
  for (uint32_t entry = from + 1; entry < to && far < kFarEntriesToRefute; ++entry) {
    const Resolver::Pieces pieces = resolver_.Resolve(cursor.entries()[entry]);
    if (!pieces.empty() && std::ranges::all_of(pieces, is_far)) ++far;
  }
  return far < kFarEntriesToRefute;
}

// On each track that no other thread follows, takes the page's next entry, or else its first.
void Locator::AddCandidates(const Access& access) {
  size_t added = 0;
  for (const Cursor& cursor : cursors_.all()) {
    if (cursor.thread() != access.thread && cursors_.IsActive(cursor)) continue;
    const uint32_t track = cursor.track();
    std::optional<uint32_t> entry = resolver_.Find(track, access.page, cursor.at(), UINT32_MAX);
    if (!entry) entry = resolver_.Find(track, access.page, cursor.floor(), cursor.at());
    if (!entry) continue;
    Candidate& oldest = *std::ranges::min_element(candidates_, {}, &Candidate::last_seen);
    oldest = {access.thread, {track, *entry}, 1, cursors_.now()};
    if (++added == kMostNewCandidates) return;
  }
}

}  // namespace farmem::playback
