#include "prefetch/tape/player.h"

#include "prefetch/tape/strides.h"

namespace farmem {
namespace {

// The look-ahead is in pages of whole chunks. A single page takes as long as this many of those.
constexpr size_t kSinglePageCost = 6;
constexpr size_t kLongestLookAhead = 16 * kChunkPages;
constexpr size_t kRegrowth = 4;  // Pages, for each step along the tape.
constexpr size_t kBatchesAhead = 3;
constexpr uint32_t kLongestScan = 16384;  // Bounds the time that one access takes.
constexpr uint32_t kMissesToStepBack = 12;
// A key stands for at least a chunk's worth of single pages.
constexpr uint32_t kCreditForKey = kChunkPages / kSinglePageCost;
constexpr uint32_t kMostCredit = 4 * kCreditForKey;
// A thread that was silent for this many accesses of others may have ended.
constexpr uint64_t kLongestSilence = 4096;

TapeGaps Prepare(Tape& tape, size_t local_pages) {
  JoinStrides(tape);
  return CutOutThrashing(tape, local_pages);
}

bool IsWide(const Prefetch& pages) { return std::abs(pages.stride) > kDenseStride; }

Prefetch WholeChunk(PageNo page) {
  return {page.chunk_start(), 1, kChunkPages, std::nullopt, true};
}

}  // namespace

TapePlayer::TapePlayer(Tape tape, const Allocations& allocations, const Residency& residency,
                       size_t local_pages, std::unique_ptr<PrefetchPolicy> fallback)
    : gaps_(Prepare(tape, local_pages)),
      tape_(std::move(tape)),
      index_(tape_),
      aliases_(tape_),
      allocations_(allocations),
      residency_(residency),
      local_pages_(local_pages),
      fallback_(std::move(fallback)),
      cursors_(tape_.tracks.size()),
      longest_look_ahead_(kLongestLookAhead),
      lingering_pages_(local_pages) {}

void TapePlayer::OnAccess(const Access& access, PrefetchList& out) {
  if (Explain(access, out)) {
    Judge(access);
  } else {
    surprises_[unexplained_++ % surprises_.size()] = access.page.chunk_start();
    if (access.kind == Access::Kind::kMiss && credit_ > 0) --credit_;
    fallback_->OnAccess(access, out);
    if (std::ranges::any_of(out.requests(), IsWide)) standings_.Of(access.thread).NoteStride();
  }
}

void TapePlayer::OnFirstTouch(const Access& access, size_t, PrefetchList& out) {
  Explain(access, out);
}

// A dense stretch may lie across two of this run's chunks, and then stands for both.
BoundedVector<Prefetch, 2> TapePlayer::Resolve(const Tape::Entry& entry) const {
  BoundedVector<Prefetch, 2> pieces;
  const std::optional<PageNo> base = allocations_.BaseOf(tape_.names[aliases_.InRun(entry.name)]);
  if (!base) return pieces;
  if (!entry.dense()) {
    pieces.Push(entry.At(*base));
    return pieces;
  }
  const size_t pages = RoundUp(tape_.names[entry.name].bytes, kPageSize) / kPageSize;
  const PageRange inside =
      PageRange::Of(*base + entry.offset, entry.pages).Intersect(PageRange::Of(*base, pages));
  for (PageNo chunk = inside.first.chunk_start(); chunk < inside.end; chunk = chunk + kChunk)
    pieces.Push(WholeChunk(chunk));
  return pieces;
}

size_t TapePlayer::CountMissing(Prefetch pages) const {
  if (pages.whole_chunk()) return residency_.Missing(pages.first, PageSet::All()).count();
  size_t missing = 0;
  while (pages.count > 0) {
    const PageNo chunk = pages.first.chunk_start();
    missing += residency_.Missing(chunk, pages.TakeChunk()).count();
  }
  return missing;
}

std::optional<uint32_t> TapePlayer::NameOf(const Allocations::Allocation* allocation) const {
  const std::optional<uint32_t> name =
      allocation ? index_.NameIndex(allocation->name) : std::nullopt;
  return name ? std::optional(aliases_.OnTape(*name)) : std::nullopt;
}

// The first entry from `first` up to `end` that holds the page.
std::optional<uint32_t> TapePlayer::Find(uint32_t track, PageNo page, uint32_t first, uint32_t end,
                                         Among among) const {
  const Allocations::Allocation* const allocation = allocations_.Holding(page);
  const std::optional<uint32_t> name = NameOf(allocation);
  if (!name) return std::nullopt;
  const int64_t chunk = page.chunk_start() - allocation->base;
  std::optional<uint32_t> found;
  index_.ForEachBlock(
      *name, chunk - kChunk + 1, chunk + kChunk - 1, track, [&](std::span<const uint32_t> uses) {
        auto use = std::ranges::lower_bound(uses, first);
        for (size_t i = 0; i < kLongestSearch && use != uses.end() && *use < end; ++i, ++use) {
          const Tape::Entry& entry = tape_.tracks[track][*use];
          if (entry.dense() ? among == Among::kAll && std::abs(entry.offset - chunk) < kChunk
                            : entry.At(allocation->base).Contains(page)) {
            found = end = *use;
          }
        }
      });
  return found;
}

// One page that is touched out of turn must not carry the cursor away. A thread cannot pass a key
// unseen, unless another thread has touched it.
bool TapePlayer::Believe(Cursor& cursor, uint32_t entry, bool asked) {
  const auto skipped_keys = std::ranges::count_if(
      cursor.asked, [&](const Asked& it) { return it.pages.marker && it.entry < entry; });
  const std::optional<uint32_t> doubted = std::exchange(cursor.doubted, std::nullopt);
  if (asked ? skipped_keys <= 1 : skipped_keys == 0 && entry - cursor.at <= kSlack) return true;
  if (doubted && entry > *doubted && (asked || entry - *doubted <= kSlack)) return true;
  cursor.doubted = entry;
  return false;
}

// Misses that follow the track, but behind the cursor, show that a key was touched too early.
void TapePlayer::StepBack(Cursor& cursor, uint32_t entry) {
  const uint32_t last = std::exchange(cursor.last_behind, entry);
  cursor.misses_behind = entry >= last && entry - last <= kSlack ? cursor.misses_behind + 1 : 1;
  if (cursor.misses_behind < kMissesToStepBack) return;
  cursor.at = entry;
  cursor.asked.Truncate(0);
}

void TapePlayer::MoveTo(uint32_t track, uint32_t entry, const Access& access, PrefetchList& out) {
  Cursor& cursor = cursors_[track];
  const Tape::Track& entries = tape_.tracks[track];
  cursor.strikes = 0;
  cursor.last_seen = clock_;
  const bool missed = access.kind == Access::Kind::kMiss;
  if (entries[entry].dense() && CountMissing(WholeChunk(access.page)) > 0 &&
      (entry >= cursor.at || !NeedsPartOf(access.page.chunk_start()))) {
    out.Add(WholeChunk(access.page));
    const Mistake mistake{access.page.chunk_start(), track, cursor.at};
    // First touches go on until the chunk is filled, and do not show that it has left again.
    if (missed || std::ranges::count(mistakes_, mistake) == 0)
      mistakes_[mistake_count_++ % mistakes_.size()] = mistake;
    if (entry < cursor.at) Squeeze();
  }
  if (missed && entry < cursor.at) Refill(track, access.page, out);
  if (missed && entry < cursor.at && !entries[entry].dense()) StepBack(cursor, entry);
  const size_t outstanding = cursor.asked.size();
  Unask(cursor, [&](const Asked& it) { return it.pages.Contains(access.page); });
  if (entry < cursor.at || !Believe(cursor, entry, cursor.asked.size() < outstanding)) return;

  for (Guess& guess : guesses_) {
    if (guess.thread == access.thread && !missed) guess = {};
  }
  cursor.at = entry;
  cursor.misses_behind = 0;
  if (!missed) {
    ++cursor.keys_hit;
    credit_ = std::min(credit_ + kCreditForKey, kMostCredit);
  }
  lingering_pages_ = std::min(lingering_pages_ + kRegrowth, local_pages_ * 7 / 8);
  MoveTrails(track);
  Unask(cursor, [&](const Asked& it) { return it.entry < entry; });
  // After a miss, what was local when it was looked at may have left since.
  if (std::exchange(cursor.stale, false) || missed || cursor.scanned < entry)
    cursor.scanned = entry;
  LookAhead(track, access.page, out);
}

// A miss on a single page that the recording still held shows that the chunk's other such pages
// left too early as well. The tape will not name them again.
void TapePlayer::Refill(uint32_t track, PageNo page, PrefetchList& out) {
  const Cursor& cursor = cursors_[track];
  const std::optional<uint32_t> entry =
      Find(track, page, cursor.lingering.first(), cursor.at, Among::kSinglePages);
  if (!entry) return;
  if (tape_.tracks[track][*entry].stride != 1) strides_linger_until_ = clock_ + 4 * kLongestSilence;
  const PageNo chunk = page.chunk_start();
  const PageSet needed = Needed(chunk);
  if (needed.full()) return;
  residency_.Missing(chunk, needed - PageSet::Only(page.index_in_chunk()))
      .ForEachRun([&](PageSet::Run run) {
        out.Add({chunk + run.first, 1, static_cast<uint32_t>(run.pages()), std::nullopt});
      });
}

void TapePlayer::MoveTrails(uint32_t track) {
  Cursor& cursor = cursors_[track];
  const Tape::Track& entries = tape_.tracks[track];
  const uint64_t window = tape_.WindowAt(entries[cursor.at]);
  lingering_pages_ = std::max(window, lingering_pages_);
  cursor.recent.MoveTo(entries, cursor.at, window);
  cursor.lingering.MoveTo(entries, cursor.at, lingering_pages_);
}

void TapePlayer::Unask(Cursor& cursor, absl::FunctionRef<bool(const Asked&)> select) {
  const Asked* const end = std::remove_if(cursor.asked.begin(), cursor.asked.end(), select);
  cursor.asked.Truncate(static_cast<size_t>(end - cursor.asked.begin()));
}

void TapePlayer::LookAhead(uint32_t track, PageNo current, PrefetchList& out) {
  Cursor& cursor = cursors_[track];
  const Tape::Track& entries = tape_.tracks[track];
  const auto threads = static_cast<size_t>(
      std::ranges::count_if(cursors_, [&](const Cursor& it) { return IsActive(it); }));
  // A program that widened the window works in blocks, and needs the next one all at once.
  const size_t window = tape_.WindowAt(entries[cursor.at]);
  const size_t spare =
      window > tape_.window_pages ? local_pages_ - std::min(window, local_pages_) : 0;
  const size_t room = std::max(local_pages_ / 4, spare * 3 / 4);
  const size_t look_ahead = longest_look_ahead_ =
      std::clamp(std::min(room / threads, longest_look_ahead_ + kChunkPages / 4), kChunkPages,
                 kLongestLookAhead);
  // `open` is what has been asked for since the last key.
  size_t ahead = 0;
  size_t open = look_ahead;
  bool has_key = false;
  const auto count = [&](const Asked& asked) {
    ahead += asked.cost;
    open = (asked.pages.marker ? 0 : open) + asked.cost;
    has_key |= asked.pages.marker.has_value();
  };
  for (const Asked& asked : cursor.asked) {
    if (asked.entry < cursor.scanned) count(asked);
  }

  const size_t end =
      std::min<size_t>(entries.size(), std::min(cursor.scanned + kLongestScan, NextGap(track)));
  for (; cursor.scanned < end && cursor.asked.size() + 2 <= kMostAsked; ++cursor.scanned) {
    // What lies beyond the horizon would take up room for too long, so one key is enough.
    const bool distant = cursor.scanned - cursor.at > kHorizon;
    if (has_key && (ahead >= look_ahead || distant)) break;
    if (ahead >= 2 * look_ahead) break;
    const Tape::Entry& entry = entries[cursor.scanned];
    const BoundedVector<Prefetch, 2> pieces = Resolve(entry);
    // An allocation that is yet to be made shows itself by its first touch.
    if (pieces.empty() && cursor.scanned > cursor.at &&
        index_.IsFirstUse(entry.name, track, cursor.scanned))
      break;
    for (Prefetch piece : pieces) {
      const size_t missing = CountMissing(piece);
      const Asked* const earlier = std::ranges::find_if(cursor.asked, [&](const Asked& it) {
        return it.pages.count >= piece.count &&
               it.pages.first.chunk_start() == piece.first.chunk_start() &&
               it.pages.Contains(piece.first) && it.pages.Contains(piece.page(piece.count - 1));
      });
      if (earlier != cursor.asked.end()) {
        if (earlier->entry == cursor.scanned) count(*earlier);
        continue;
      }
      if (missing == 0) continue;
      if (piece.Contains(current)) {
        if (piece.stride != 1) out.Add(piece);
        continue;
      }
      const size_t cost = entry.dense()
                              ? kChunkPages
                              : std::clamp(missing * kSinglePageCost,
                                           look_ahead / (kMostAsked - kSlack), kChunkPages);
      // Only something of which nothing is mapped can be a key.
      if (missing == piece.count && (open >= look_ahead / kBatchesAhead || distant))
        piece.marker = piece.first;
      out.Add(piece);
      const Asked asked{cursor.scanned, static_cast<uint32_t>(cost), piece};
      cursor.asked.Push(asked);
      count(asked);
    }
  }
}

void TapePlayer::Squeeze() { longest_look_ahead_ -= longest_look_ahead_ / 4; }

uint32_t TapePlayer::NextGap(uint32_t track) const {
  const auto gap = std::ranges::upper_bound(gaps_[track], cursors_[track].at);
  return gap == gaps_[track].end() ? UINT32_MAX : *gap;
}

bool TapePlayer::IsActive(const Cursor& cursor) const {
  return cursor.thread != 0 && cursor.strikes < kStrikesToLeave &&
         clock_ - cursor.last_seen < kLongestSilence;
}

}  // namespace farmem
