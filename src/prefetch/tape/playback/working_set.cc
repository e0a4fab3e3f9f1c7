#include "prefetch/tape/playback/working_set.h"

namespace farmem::playback {

WorkingSet::WorkingSet(const Resolver& resolver, const CursorTable& cursors, size_t local_pages)
    : resolver_(resolver),
      cursors_(cursors),
      local_pages_(local_pages),
      retained_pages_(local_pages),
      tracks_(cursors.all().size()) {}

PageSet WorkingSet::Needed(PageNo chunk) const {
  if (AgeOfChunkMiss(chunk)) return PageSet::All();
  PageSet needed;
  resolver_.ForEachAllocationIn(chunk, [&](uint32_t name, PageNo base) {
    for (const Cursor& cursor : cursors_.all()) {
      if (cursors_.IsActive(cursor)) needed |= NeededBy(cursor, name, base, chunk);
    }
  });
  return needed;
}

bool WorkingSet::NeedsPartOf(PageNo chunk) const {
  const PageSet needed = Needed(chunk);
  return !needed.empty() && !needed.full();
}

PageSet WorkingSet::NeededBy(const Cursor& cursor, uint32_t name, PageNo base, PageNo chunk) const {
  const int64_t offset = chunk - base;
  PageSet singles;
  std::optional<uint32_t> last_dense;
  uint32_t last_single = 0;
  resolver_.ForEachBlockNear(cursor.track(), name, offset, [&](std::span<const uint32_t> uses) {
    auto use = std::ranges::lower_bound(uses, RetainedStart(cursor));
    for (size_t i = 0; i < kLongestSearch && use != uses.end() && *use <= cursor.scanned();
         ++i, ++use) {
      const Tape::Entry& entry = cursor.entries()[*use];
      if (entry.dense()) {
        if (entry.StartsNear(offset)) last_dense = std::max(last_dense.value_or(0), *use);
        continue;
      }
      if (*use < cursor.at() && !Retains(entry)) continue;
      const Prefetch pages = entry.At(base);
      for (size_t n = 0; n < pages.count; ++n) {
        if (pages.page(n).chunk_start() != chunk) continue;
        singles.Add(pages.page(n).index_in_chunk());
        if (*use < cursor.at()) last_single = std::max(last_single, *use);
      }
    }
  });
  // A later entry for a single page shows that the whole chunk had left the recording by then,
  // unless it follows so closely that the chunk was still on its way.
  const bool whole =
      last_dense && *last_dense >= WindowStart(cursor) && *last_dense + kSlack >= last_single;
  return whole ? PageSet::All() : singles;
}

std::optional<uint32_t> WorkingSet::AgeOfChunkMiss(PageNo chunk) const {
  std::optional<uint32_t> age;
  for (const ChunkMiss& miss : chunk_misses_) {
    if (miss.chunk != chunk) continue;
    const Cursor& cursor = cursors_[miss.track];
    if (miss.at >= WindowStart(cursor) && miss.at <= cursor.at())
      age = std::min(age.value_or(UINT32_MAX), cursor.at() - miss.at);
  }
  return age;
}

bool WorkingSet::KeepsMissingOneChunk() const {
  const ChunkMiss& last = chunk_misses_[(chunk_miss_count_ - 1) % chunk_misses_.size()];
  return last != ChunkMiss() && std::ranges::count(chunk_misses_, last) >= kChunkMissesToSuspend;
}

void WorkingSet::OnAdvance(const Cursor& cursor) {
  retained_pages_ =
      std::min(retained_pages_ + kRetainedRegrowth, local_pages_ * kRetainedEighths / 8);
  MoveTo(cursor);
}

void WorkingSet::MoveTo(const Cursor& cursor) {
  const uint64_t window = resolver_.tape().WindowAt(cursor.entries()[cursor.at()]);
  retained_pages_ = std::max(window, retained_pages_);
  Track& track = tracks_[cursor.track()];
  track.window.MoveTo(cursor.entries(), cursor.at(), window);
  track.retained.MoveTo(cursor.entries(), cursor.at(), retained_pages_);
}

void WorkingSet::OnChunkMiss(const Cursor& cursor, const Access& access) {
  const ChunkMiss miss{access.page.chunk_start(), cursor.track(), cursor.at()};
  // First touches go on until the chunk is filled, and do not show that it has left again.
  if (access.missed() || std::ranges::count(chunk_misses_, miss) == 0)
    chunk_misses_[chunk_miss_count_++ % chunk_misses_.size()] = miss;
}

void WorkingSet::RefetchAround(const Cursor& cursor, PageNo page, PrefetchList& out) {
  const std::optional<uint32_t> entry = resolver_.Find(cursor.track(), page, RetainedStart(cursor),
                                                       cursor.at(), Resolver::Among::kSinglePages);
  if (!entry) return;
  if (cursor.entries()[*entry].stride != 1)
    retain_strides_until_ = cursors_.now() + kRetainStridesFor;
  const PageNo chunk = page.chunk_start();
  const PageSet needed = Needed(chunk);
  if (needed.full()) return;
  const PageSet others = needed - PageSet::Only(page.index_in_chunk());
  resolver_.residency().Missing(chunk, others).ForEachRun([&](PageSet::Run run) {
    out.Add({chunk + run.first, 1, static_cast<uint32_t>(run.pages()), std::nullopt});
  });
}

void WorkingSet::OnEvicted(PageNo chunk) {
  if (NeedsPartOf(chunk) || AgeOfChunkMiss(chunk))
    retained_pages_ -= retained_pages_ / kRetainedShrinkDivisor;
  for (const Cursor& cursor : cursors_.all()) {
    if (cursors_.IsActive(cursor)) MoveTo(cursor);
  }
}

// What has been learnt is the share of the budget that can be retained.
void WorkingSet::Resize(size_t local_pages) {
  retained_pages_ = retained_pages_ * local_pages / std::max<size_t>(local_pages_, 1);
  local_pages_ = local_pages;
}

}  // namespace farmem::playback
