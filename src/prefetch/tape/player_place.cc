// How the player finds a thread's place on the tape, and gives it up.

#include "prefetch/tape/player.h"

namespace farmem {
namespace {

// This many accesses that follow one another on a track put a thread there.
constexpr uint32_t kMatchesToJoin = 3;
// It takes more to go back, or to leave a place that still fits: some come about by chance.
constexpr uint32_t kMatchesToLeap = 6;
constexpr uint32_t kStrikesToDoubt = 16;
constexpr int kMistakesToLeave = 6;

}  // namespace

void TapePlayer::Judge(const Access& access) {
  ++explained_;
  if (standings_.Of(access.thread).KeepsMissing(access.kind == Access::Kind::kMiss) || IsStuck())
    SetAside(access.thread);
}

void TapePlayer::SetAside(uint32_t thread) {
  mistakes_ = {};
  standings_.Of(thread).SetAside();
  Release(thread);
}

void TapePlayer::Release(uint32_t thread) {
  for (Cursor& cursor : cursors_) {
    if (cursor.thread == thread) cursor.thread = 0;
  }
}

// Whether one chunk keeps being fetched while its thread gets no further.
bool TapePlayer::IsStuck() const {
  const Mistake& last = mistakes_[(mistake_count_ - 1) % mistakes_.size()];
  return last != Mistake() && std::ranges::count(mistakes_, last) >= kMistakesToLeave;
}

bool TapePlayer::Explain(const Access& access, PrefetchList& out) {
  ++clock_;
  if (standings_.Of(access.thread).Rests()) return false;
  const auto cursor = std::ranges::find(cursors_, access.thread, &Cursor::thread);
  if (cursor != cursors_.end()) {
    const auto track = static_cast<uint32_t>(cursor - cursors_.begin());
    TradeNames(track, access.page);
    const std::optional<uint32_t> entry = Locate(track, access.page);
    // A strided pass that is off the tape crosses the last dense stretches, and needs few pages.
    const bool crosses = entry && *entry <= cursor->at && tape_.tracks[track][*entry].dense() &&
                         cursor->strikes >= kStrikesToDoubt &&
                         standings_.Of(access.thread).strided();
    if (entry && !crosses) {
      MoveTo(track, *entry, access, out);
      return true;
    }
    if (access.kind == Access::Kind::kMiss) Refill(track, access.page, out);
    // It came onto the track by chance.
    if (++cursor->strikes == kStrikesToLeave && cursor->keys_hit < kMatchesToLeap) {
      SetAside(access.thread);
      return false;
    }
    // What lies before a gap would go on fitting now and then, and mislead.
    if (const uint32_t gap = NextGap(track); cursor->scanned >= gap) {
      cursor->thread = 0;
      cursor->at = gap;
      if (cursor->keys_hit >= kMatchesToLeap) cursor->floor = gap;
    }
  }
  return Rejoin(access, out);
}

void TapePlayer::TradeNames(uint32_t track, PageNo page) {
  const std::optional<uint32_t> name = NameOf(allocations_.Holding(page));
  const auto next = std::span(tape_.tracks[track]).subspan(cursors_[track].at);
  if (!name || !aliases_.Trade(*name, track, next.first(std::min<size_t>(next.size(), kHorizon))))
    return;
  for (Cursor& cursor : cursors_) {
    cursor.asked.Truncate(0);
    cursor.stale = true;
  }
}

// An entry that may still be in use comes before one that lies ahead: moving on too early would
// evict what the thread is working on.
std::optional<uint32_t> TapePlayer::Locate(uint32_t track, PageNo page) {
  const Cursor& cursor = cursors_[track];
  for (const Asked& asked : cursor.asked) {
    if (asked.pages.Contains(page)) return asked.entry;
  }
  const std::optional<uint32_t> near = Find(track, page, cursor.at, cursor.at + kSlack);
  if (near && *near <= cursor.at + 1) return near;
  if (const std::optional<uint32_t> behind = Find(track, page, cursor.recent.first(), cursor.at)) {
    // A dense stretch says nothing of its pages once the recording has had some of them singly.
    const PageSet needed = Needed(page.chunk_start());
    if (!tape_.tracks[track][*behind].dense() || needed.empty() || needed[page.index_in_chunk()])
      return behind;
  }
  return near ? near : Find(track, page, cursor.at, cursor.scanned + kSlack);
}

// Whether the thread could have gone from one entry to the other without missing those between.
bool TapePlayer::IsPassable(uint32_t track, uint32_t from, uint32_t to) const {
  int far = 0;
  for (uint32_t entry = from + 1; entry < to && far < 2; ++entry) {
    const BoundedVector<Prefetch, 2> pieces = Resolve(tape_.tracks[track][entry]);
    const auto is_far = [&](Prefetch it) { return CountMissing(it) > it.count * 3 / 4; };
    if (!pieces.empty() && std::ranges::all_of(pieces, is_far)) ++far;
  }
  return far < 2;
}

// Returns whether the guess is now sure.
bool TapePlayer::Strengthen(Guess& guess, uint32_t entry) {
  const uint32_t from = std::exchange(guess.at, entry);
  if (from == entry) return false;
  const Cursor& cursor = cursors_[guess.track];
  const bool back = entry < cursor.at;
  const bool leaps = cursor.thread == guess.thread && IsActive(cursor);
  // Wide strides fit any sweep over the same memory, which is no reason to go back or to leap.
  if (!IsPassable(guess.track, from, entry) ||
      ((back || leaps) && tape_.tracks[guess.track][entry].dense() &&
       standings_.Of(guess.thread).strided())) {
    guess.matches = 1;
    return false;
  }
  return ++guess.matches >= (back || leaps ? kMatchesToLeap : kMatchesToJoin);
}

bool TapePlayer::Rejoin(const Access& access, PrefetchList& out) {
  bool guessed = false;
  for (Guess& guess : guesses_) {
    if (guess.thread != access.thread) continue;
    const std::optional<uint32_t> entry =
        Find(guess.track, access.page, guess.at, guess.at + kSlack);
    if (!entry) continue;
    guessed = true;
    guess.last_seen = clock_;
    if (!Strengthen(guess, *entry)) continue;

    const uint32_t track = guess.track;
    for (Guess& other : guesses_) {
      if (other.thread == access.thread || other.track == track) other = {};
    }
    Cursor& cursor = cursors_[track];
    if (cursor.thread != access.thread || *entry < cursor.at) cursor.keys_hit = 0;
    Release(access.thread);
    cursor.thread = access.thread;
    cursor.at = cursor.scanned = *entry;
    cursor.asked.Truncate(0);
    MoveTo(track, *entry, access, out);
    return true;
  }

  // The next time that a free track comes here, or else the first.
  size_t new_guesses = 0;
  for (uint32_t track = 0; !guessed && track < cursors_.size() && new_guesses < 8; ++track) {
    const Cursor& cursor = cursors_[track];
    if (cursor.thread != access.thread && IsActive(cursor)) continue;
    std::optional<uint32_t> entry = Find(track, access.page, cursor.at, UINT32_MAX);
    if (!entry) entry = Find(track, access.page, cursor.floor, cursor.at);
    if (!entry) continue;
    *std::ranges::min_element(guesses_, {}, &Guess::last_seen) = {access.thread, track, *entry, 1,
                                                                  clock_};
    ++new_guesses;
  }
  return false;
}

}  // namespace farmem
