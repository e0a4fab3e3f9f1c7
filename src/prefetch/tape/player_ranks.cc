// What the player tells the reclaimer.

#include "prefetch/tape/player.h"

namespace farmem {
namespace {

// Ranks, from the last to leave to the first. Each is the start of a band.
constexpr uint64_t kPagesInUse = 0;             // Each would miss, where a chunk misses once.
constexpr uint64_t kInUse = uint64_t{1} << 32;  // Or asked for.
constexpr uint64_t kUnknown = uint64_t{2} << 32;
constexpr uint64_t kNeededLater = uint64_t{3} << 32;
constexpr uint64_t kNeverNeeded = uint64_t{4} << 32;

}  // namespace

void TapePlayer::OnVictim(PageNo chunk, uint64_t rank) {
  if (rank >= kUnknown) return;
  if (NeedsPartOf(chunk) || AgeOfMistake(chunk)) lingering_pages_ -= lingering_pages_ / 16;
  for (uint32_t track = 0; track < cursors_.size(); ++track) {
    Cursor& cursor = cursors_[track];
    if (IsActive(cursor)) MoveTrails(track);
    const size_t outstanding = cursor.asked.size();
    Unask(cursor, [&](const Asked& it) { return it.pages.first.chunk_start() == chunk; });
    if (cursor.asked.size() < outstanding) Squeeze();
    cursor.stale = true;
  }
}

std::optional<uint32_t> TapePlayer::AgeOfMistake(PageNo chunk) const {
  std::optional<uint32_t> age;
  for (const Mistake& mistake : mistakes_) {
    if (mistake.chunk != chunk) continue;
    const Cursor& cursor = cursors_[mistake.track];
    if (mistake.at >= cursor.recent.first() && mistake.at <= cursor.at)
      age = std::min(age.value_or(UINT32_MAX), cursor.at - mistake.at);
  }
  return age;
}

bool TapePlayer::RanksVictims() const {
  return credit_ > 0 &&
         std::ranges::any_of(cursors_, [&](const Cursor& it) { return IsActive(it); });
}

void TapePlayer::ForEachTrackIn(PageNo chunk,
                                absl::FunctionRef<void(uint32_t, uint32_t, PageNo)> visit) const {
  allocations_.ForEachIn(PageRange::ChunkOf(chunk), [&](const Allocations::Allocation& allocation) {
    const std::optional<uint32_t> name = NameOf(&allocation);
    for (uint32_t track = 0; name && track < cursors_.size(); ++track) {
      if (IsActive(cursors_[track])) visit(track, *name, allocation.base);
    }
  });
}

uint64_t TapePlayer::Rank(PageNo chunk) const {
  uint64_t rank = kNeverNeeded;
  bool named = false;
  ForEachTrackIn(chunk, [&](uint32_t track, uint32_t name, PageNo base) {
    named = true;
    rank = std::min(rank, RankIn(track, name, chunk - base));
  });
  // The thread cannot get on without what it has only just missed.
  if (const std::optional<uint32_t> age = AgeOfMistake(chunk))
    return *age == 0 ? 0 : std::min(rank, kInUse + *age);
  const bool trusted = named && std::ranges::find(surprises_, chunk) == surprises_.end();
  return trusted ? rank : std::min(rank, kUnknown);
}

// Evicting around the pages of a stride is dear, so they count as passed until one is missed.
bool TapePlayer::Lingers(const Tape::Entry& entry) const {
  return !entry.dense() && (entry.stride == 1 || clock_ < strides_linger_until_);
}

PageSet TapePlayer::Needed(PageNo chunk) const {
  if (AgeOfMistake(chunk)) return PageSet::All();
  PageSet needed;
  ForEachTrackIn(chunk, [&](uint32_t track, uint32_t name, PageNo base) {
    needed |= NeededIn(track, name, base, chunk);
  });
  return needed;
}

PageSet TapePlayer::NeededIn(uint32_t track, uint32_t name, PageNo base, PageNo chunk) const {
  const Cursor& cursor = cursors_[track];
  const int64_t offset = chunk - base;
  PageSet singles;
  std::optional<uint32_t> last_dense;
  uint32_t last_single = 0;
  index_.ForEachBlock(
      name, offset - kChunk + 1, offset + kChunk - 1, track, [&](std::span<const uint32_t> uses) {
        auto use = std::ranges::lower_bound(uses, cursor.lingering.first());
        for (size_t i = 0; i < kLongestSearch && use != uses.end() && *use <= cursor.scanned;
             ++i, ++use) {
          const Tape::Entry& entry = tape_.tracks[track][*use];
          if (entry.dense()) {
            if (std::abs(entry.offset - offset) < kChunk)
              last_dense = std::max(last_dense.value_or(0), *use);
            continue;
          }
          if (*use < cursor.at && !Lingers(entry)) continue;
          const Prefetch pages = entry.At(base);
          for (size_t n = 0; n < pages.count; ++n) {
            if (pages.page(n).chunk_start() != chunk) continue;
            singles.Add(pages.page(n).index_in_chunk());
            if (*use < cursor.at) last_single = std::max(last_single, *use);
          }
        }
      });
  // A single page shows that the whole chunk had left by then, unless it was still on its way.
  return last_dense >= cursor.recent.first() && *last_dense + kSlack >= last_single ? PageSet::All()
                                                                                    : singles;
}

uint64_t TapePlayer::RankIn(uint32_t track, uint32_t name, int64_t offset) const {
  const Cursor& cursor = cursors_[track];
  const auto band = [&](uint32_t use) {
    return Lingers(tape_.tracks[track][use]) ? kPagesInUse : kInUse;
  };
  const auto may_overlap = [&](uint32_t use) {
    const Tape::Entry& entry = tape_.tracks[track][use];
    return !entry.dense() || std::abs(entry.offset - offset) < kChunk;
  };
  uint64_t rank = kNeverNeeded;
  index_.ForEachBlock(
      name, offset - kChunk + 1, offset + kChunk - 1, track, [&](std::span<const uint32_t> uses) {
        const auto next = std::ranges::lower_bound(uses, cursor.at);
        if (next != uses.end() && may_overlap(*next)) {
          rank = std::min(
              rank, (*next <= cursor.scanned ? band(*next) : kNeededLater) + (*next - cursor.at));
        }
        if (next == uses.begin() || !may_overlap(*std::prev(next))) return;
        const uint32_t last = *std::prev(next);
        const uint32_t age = cursor.at - last;
        const uint32_t window = cursor.at - cursor.recent.first();
        if (band(last) == kInUse && next != uses.end() && *next - last <= window + window / 2) {
          // What came straight back once it had left the window was probably in use all along.
          rank = std::min(rank, kInUse + age / 8);
        } else if (age <= window) {
          rank = std::min(rank, band(last) + age);
        } else if (band(last) == kPagesInUse && last >= cursor.lingering.first()) {
          rank = std::min(rank, kInUse + age);
        }
      });
  return rank;
}

}  // namespace farmem
