#include "runtime/policy/fetch_size.h"

#include "runtime/policy/hit_density.h"

namespace farmem {
namespace {

// One chunk in use, one coming in and one going out.
constexpr size_t kSmallestForChunks = 3 * kChunkPages;
// Shorter runs travel as single pages, and need no frame.
constexpr size_t kPagesForFrame = kChunkPages / 4 + 1;
// Moving more scattered pages than this into a frame costs more than copying the rest in.
constexpr size_t kMostMerged = 3 * kChunkPages / 8;

// Fewer misses than this come together by chance.
constexpr float kFewestDenseMisses = 8;
// A chunk that is wanted again this soon after pages of it left was not worth its RAM whole, so
// perhaps only some of its pages are hot. Each such bounce doubles the misses that it takes, until
// the hot pages have all come singly, and stay.
constexpr uint32_t kBounceTicks = HitDensity::kTicksPerBudget / 4;

// A first touch that follows another fills this many. A slower writer would not reach them in time.
constexpr size_t kZerosAround = 16;
// A huge page of zeros was wasted if it leaves with this many unused.
constexpr size_t kMostlyZeros = kChunkPages * 7 / 8;

// A chunk is scattered after so many rounds in which the same part, of at most this size, is
// written.
constexpr int16_t kRoundsToScatter = 2;
constexpr size_t kMostWrittenIfSparse = kChunkPages * 5 / 8;
// It comes whole again after so many misses in order, which show a sweep.
constexpr uint8_t kMissesOfSweep = 12;
// Or when its small pages thrash too. It then waits for rounds that cost more than the attempt did.
constexpr uint16_t kMissesOfThrashing = 4 * kChunkPages;
constexpr int16_t kRoundsAfterFailure = 256;
// With this much rewritten it fills up. That lasts two rounds, since a stream that runs past its
// end makes one round say nothing.
constexpr size_t kNearlyAll = kChunkPages * 3 / 4;
constexpr uint8_t kRoundsOfFillingUp = 2;

void EndScatter(ChunkHistory& history) {
  history.last_written = {};
  history.sparse_rounds = 0;
  history.misses = history.last_miss = history.misses_in_order = history.full_rounds = 0;
}

void LookForScatter(ChunkHistory& history, const FetchSizePolicy::Evicted& pages) {
  const auto& [taken, written, zeros] = pages;
  if (history.sparse_rounds >= 0 && !written.empty() && zeros.count() > taken.count() / 4 &&
      written.Next(zeros.Next(0)) < kChunkPages) {
    history.sparse_rounds = kRoundsToScatter;
  }
  if (!taken.full() || history.sparse_rounds >= kRoundsToScatter) return;
  const size_t again = (written & std::exchange(history.last_written, written)).count();
  const bool sparse = again > written.count() / 2 && written.count() <= kMostWrittenIfSparse;
  history.sparse_rounds = static_cast<int16_t>(sparse ? history.sparse_rounds + 1
                                                      : std::min<int>(history.sparse_rounds, 0));
}

bool NeedsOnlyPart(const FetchSizePolicy::FirstTouch& touch) {
  return touch.needed[touch.index] && !touch.needed.full();
}

}  // namespace

bool FetchSizePolicy::TakesChunks(size_t capacity, size_t line_bytes) {
  return capacity >= kSmallestForChunks && (line_bytes == 0 || line_bytes == kChunkSize);
}

bool FetchSizePolicy::IsScattered(const Chunk& chunk) {
  return chunk.history().sparse_rounds >= kRoundsToScatter;
}

size_t FetchSizePolicy::StepOf(const Prefetch& request, bool takes_chunks) {
  const size_t run = std::min<size_t>(request.count, kChunkPages - request.first.index_in_chunk());
  return takes_chunks && request.stride == 1 && run >= kPagesForFrame ? run : 1;
}

PageSet FetchSizePolicy::PagesForRun(const Chunk& chunk, const ChunkTraits& traits,
                                     const PageSet& run, bool certain, bool can_merge) {
  PageSet pages = chunk.far() & run;
  if (run.full() && traits.movable.full() && (certain || !pages.empty())) {
    const PageSet& resident = chunk.resident();
    if (resident.empty() || (can_merge && resident.count() <= kMostMerged &&
                             chunk.removed().empty() && (resident - traits.evictable).empty())) {
      pages = run;
    } else if (certain) {
      pages = run - resident;
    }
  }
  return pages - chunk.lost();
}

bool FetchSizePolicy::FillsWholeChunk(const FirstTouch& touch) const {
  return touch.may_be_whole && touch.untouched.full() && !NeedsOnlyPart(touch) &&
         dense_first_touch_.good();
}

FetchSizePolicy::Fill FetchSizePolicy::FillSmallPages(Chunk& chunk, const FirstTouch& touch,
                                                      bool repeated) {
  const size_t i = touch.index;
  if (!repeated) OnMiss(chunk, i);
  if (IsScattered(chunk) || NeedsOnlyPart(touch)) return {PageSet::Only(i)};
  const bool dense = touch.may_be_whole && touch.dense;
  if (dense) dense_first_touch_.Add(2);
  return {PageSet::Of({i, std::min(touch.untouched.NextRun(i).end,
                                   i + (touch.follows ? kZerosAround : 1))}),
          dense};
}

// Fetching the rest pays once the misses have cost as much, beyond the rent of the RAM that it
// would have taken. So the chunk costs about twice what the better choice would have, at worst.
//
// Once here, its pages are spared for a while, and that rent is due however soon the misses would
// have ended. Misses that hardly outran the rent so far may well end, so they must cover it too,
// or else come three times as fast as the rent.
bool FetchSizePolicy::IsDense(Chunk& chunk, uint32_t now, const CostModel& costs) {
  ChunkHistory& history = chunk.history();
  const auto absent = static_cast<float>(kChunkPages - chunk.resident().count());
  const auto ticks = static_cast<float>(now - std::exchange(history.last_missed_at, now));
  const float rent_per_tick = absent * costs.rent() / HitDensity::kTicksPerBudget;
  const float rent = rent_per_tick * ticks;
  history.rent_so_far = history.excess_misses > rent ? history.rent_so_far + rent : 0;
  history.excess_misses = std::max(history.excess_misses - rent, 0.0F) + 1;
  const bool soon = now - history.last_departure < kBounceTicks;
  if (!soon && ticks > kBounceTicks) history.bounces = 0;
  const float rent_at_risk =
      std::min(2 * history.rent_so_far, rent_per_tick * HitDensity::kNewTicks);
  const float cost = std::max(absent * costs.bulk_page(), kFewestDenseMisses) + rent_at_risk;
  if (IsScattered(chunk) ||
      history.excess_misses < cost * static_cast<float>(1U << history.bounces))
    return false;
  history.excess_misses = 0;
  history.bounces = soon && !chunk.stored().empty()
                        ? std::min<uint8_t>(history.bounces + 1, std::bit_width(kChunkPages))
                        : 0;
  return true;
}

void FetchSizePolicy::OnMiss(Chunk& chunk, size_t index) {
  if (!IsScattered(chunk)) return;
  ChunkHistory& history = chunk.history();
  const size_t last = std::exchange(history.last_miss, static_cast<uint16_t>(index));
  const PageSet::Run between{std::min(index, last) + 1, std::max(index, last)};
  // A sweep passes unseen over the pages that the scatter left resident.
  const bool in_order = index != last && (PageSet::Of(between) - chunk.resident()).empty();
  history.misses_in_order = in_order ? history.misses_in_order + 1 : 0;
  const bool thrashing = ++history.misses > kMissesOfThrashing;
  if (history.misses_in_order >= kMissesOfSweep || thrashing) EndScatter(history);
  if (thrashing) history.sparse_rounds = -kRoundsAfterFailure;
}

void FetchSizePolicy::OnEviction(Chunk& chunk, const Evicted& pages) {
  ChunkHistory& history = chunk.history();
  if (finds_scatters_) LookForScatter(history, pages);
  if ((pages.changed & chunk.stored()).count() >= kNearlyAll && (FillsUp(chunk) || !chunk.huge())) {
    if (IsScattered(chunk)) EndScatter(history);  // All of it is used, so small pages save nothing.
    history.full_rounds = kRoundsOfFillingUp;
  } else if (FillsUp(chunk)) {
    --history.full_rounds;
  }
  if (std::exchange(history.filled_on_guess, false))
    dense_first_touch_.Add(pages.zeros.count() > kMostlyZeros ? -2 : 1);
}

}  // namespace farmem
