#include "prefetch/tape/playback/ranker.h"

namespace farmem::playback {
namespace {

// A rank is one of these bands plus a distance in entries. The lowest band leaves last.
constexpr uint64_t kPagesInUse = 0;             // Each page would miss, where a chunk misses once.
constexpr uint64_t kInUse = uint64_t{1} << 32;  // Or requested.
constexpr uint64_t kUnknown = uint64_t{2} << 32;
constexpr uint64_t kNeededLater = uint64_t{3} << 32;
constexpr uint64_t kNeverNeeded = uint64_t{4} << 32;

}  // namespace

bool Ranker::IsInUse(uint64_t rank) { return rank < kUnknown; }

void Ranker::OnUnexplained(const Access& access) {
  unexplained_chunks_[unexplained_count_++ % kUnexplainedChunksKept] = access.page.chunk_start();
  if (access.missed() && credit_ > 0) --credit_;
}

uint64_t Ranker::Rank(PageNo chunk) const {
  uint64_t rank = kNeverNeeded;
  bool on_tape = false;
  resolver_.ForEachAllocationIn(chunk, [&](uint32_t name, PageNo base) {
    for (const Cursor& cursor : cursors_.all()) {
      if (!cursors_.IsActive(cursor)) continue;
      on_tape = true;
      rank = std::min(rank, RankFor(cursor, name, chunk - base));
    }
  });
  // A thread cannot make progress without the chunk that it has only just missed.
  if (const std::optional<uint32_t> age = working_set_.AgeOfChunkMiss(chunk))
    return *age == 0 ? 0 : std::min(rank, kInUse + *age);
  const bool predictable =
      on_tape && std::ranges::find(unexplained_chunks_, chunk) == unexplained_chunks_.end();
  return predictable ? rank : std::min(rank, kUnknown);
}

uint64_t Ranker::RankFor(const Cursor& cursor, uint32_t name, int64_t offset) const {
  const auto band = [&](uint32_t use) {
    return working_set_.Retains(cursor.entries()[use]) ? kPagesInUse : kInUse;
  };
  const auto may_overlap = [&](uint32_t use) {
    const Tape::Entry& entry = cursor.entries()[use];
    return !entry.dense() || entry.StartsNear(offset);
  };
  const uint32_t at = cursor.at();
  const uint32_t window = at - working_set_.WindowStart(cursor);
  uint64_t rank = kNeverNeeded;
  resolver_.ForEachBlockNear(cursor.track(), name, offset, [&](std::span<const uint32_t> uses) {
    const auto next = std::ranges::lower_bound(uses, at);
    if (next != uses.end() && may_overlap(*next)) {
      const bool requested = *next <= cursor.scanned();
      rank = std::min(rank, (requested ? band(*next) : kNeededLater) + (*next - at));
    }
    if (next == uses.begin() || !may_overlap(*std::prev(next))) return;
    const uint32_t last = *std::prev(next);
    const uint32_t age = at - last;
    if (band(last) == kInUse && next != uses.end() &&
        *next - last <= window * kQuickReturnPercent / 100) {
      rank = std::min(rank, kInUse + age / kQuickReturnAgeDivisor);
    } else if (age <= window) {
      rank = std::min(rank, band(last) + age);
    } else if (band(last) == kPagesInUse && last >= working_set_.RetainedStart(cursor)) {
      rank = std::min(rank, kInUse + age);
    }
  });
  return rank;
}

}  // namespace farmem::playback
