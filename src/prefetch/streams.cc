#include "prefetch/streams.h"

#include <cstdlib>

namespace farmem {
namespace {

// Starting a stream.

// Chance puts three of many random misses in line. So a stride, in pages, has a limit, and one that
// is not dense must show within this many of the thread's latest misses.
constexpr int64_t kLargestStride = 4096;
constexpr size_t kMissesForWideStride = 8;

// Batches. A longer one takes fewer faults on markers, and wastes more where its stream ends.

// Pages that are fetched ahead take room from those in use, so all streams get this share of
// the budget.
constexpr size_t kBudgetPercent = 25;
// A stream holds the batch that it is using, and the next.
constexpr size_t kBatchesHeld = 2;
constexpr uint32_t kFirstBatch = 4;      // Pages.
constexpr uint32_t kLargestBatch = 128;  // Pages.
constexpr uint32_t kLargestChunkBatch = 4;

// Turning to huge pages.

// A dense stream turns huge once its small pages have cost about as much as one chunk would.
constexpr uint64_t kDenseSteps = 12;
// A stride up to this is as good as dense where later passes will use the pages between.
constexpr int32_t kFillingStride = 64;
// While huge streams keep ending before their next chunk, each must last twice as long first. The
// first few are free, since streams that start together have had no time to get there.
constexpr int kMostDoublings = 5;
constexpr int kFreeFalseStarts = 4;

// Continuing a stream. It is idle for the accesses that its thread makes without it.

// A miss this few strides beyond what was asked for continues a stream over resident pages.
constexpr int64_t kSlackSteps = 4;
// A stream no longer takes a share of the budget once it has been idle for this long, or, since its
// thread may have ended, once other streams have advanced this often.
constexpr uint64_t kIdleToDeactivate = 64;
constexpr uint64_t kAdvancesToDeactivate = 2 * kIdleToDeactivate;
// Random accesses land in a huge stream's chunks all the time, and would keep it alive for ever. So
// after a short idle time it matches only where it should next be seen, and after a long one never.
constexpr uint64_t kIdleToMatchStrictly = 4;
constexpr uint64_t kIdleToForget = 2048;

}  // namespace

StreamTable::StreamTable(size_t local_pages, PageSizes page_sizes)
    : local_pages_(local_pages), page_sizes_(page_sizes) {}

bool StreamTable::OnAccess(const Access& access, PrefetchList& out) {
  History& history = histories_.Of(access.thread);
  ++history.clock;
  Stream* stream = Find(access.page, history);
  if (stream == nullptr) {
    if (access.kind == Access::Kind::kHit && ReplaceMarker(access.page, history, out)) return true;
    stream = Detect(access.page, history);
  }
  if (stream == nullptr) return false;
  // Random misses land in the path of streams that are long over, so such a stream starts afresh.
  if (access.missed() && stream->owner != nullptr &&
      (stream->owner != &history || stream->idle_for() > kIdleToDeactivate)) {
    *stream = Stream::At(access.page, stream->stride);
  }
  stream->owner = &history;
  stream->last_seen = history.clock;
  stream->last_used = ++advances_;
  Advance(*stream, access, out);
  return true;
}

StreamTable::Stream StreamTable::Stream::At(PageNo page, int32_t stride) {
  return {.stride = stride, .position = page, .frontier = page, .trigger = page};
}

bool StreamTable::Stream::Expects(PageNo page) const {
  return std::min(std::abs(page - trigger), std::abs(page - frontier)) <=
         kSlackSteps * std::abs(stride);
}

StreamTable::Stream* StreamTable::Find(PageNo page, const History& history) {
  Stream* found = nullptr;
  for (Stream& stream : streams_) {
    if (stream.stride == 0) continue;
    const int64_t step = std::abs(stream.stride);
    const int64_t ahead = stream.Ahead(stream.position, page);
    if (ahead <= 0 || stream.Ahead(stream.frontier, page) > kSlackSteps * step) continue;
    if (!stream.huge && ahead % step != 0) continue;
    const uint64_t idle = stream.huge ? stream.idle_for() : 0;
    if (idle > kIdleToForget) continue;
    const bool strict = idle > kIdleToMatchStrictly || stream.owner != &history;
    if (strict && !stream.Expects(page)) continue;
    if (found == nullptr || stream.last_used > found->last_used) found = &stream;
  }
  return found;
}

// A huge stream's marker is a whole chunk, so another thread may well touch it first. Without a new
// one, the stream would run into a miss.
bool StreamTable::ReplaceMarker(PageNo page, const History& history, PrefetchList& out) {
  for (Stream& stream : streams_) {
    if (!stream.huge || stream.owner == &history || !IsActive(stream)) continue;
    if (page.chunk_start() != stream.trigger.chunk_start()) continue;
    const size_t share = BudgetShare(stream);
    const auto ahead = static_cast<size_t>(stream.Ahead(stream.position, stream.frontier));
    if (ahead + kChunkPages > share) continue;
    AskForChunks(stream, share - ahead, out);
    return true;
  }
  return false;
}

StreamTable::Stream* StreamTable::Detect(PageNo page, History& history) {
  const size_t ring = history.misses.size();
  const auto slot = [&](size_t age) { return (history.miss_count - 1 - age) % ring; };
  const auto miss = [&](size_t age) { return history.misses[slot(age)]; };
  // Old misses do not count, or the starts of three strided passes would make a dense stream.
  size_t known = std::min(history.miss_count, ring);
  while (known > 0 && history.clock - history.miss_times[slot(known - 1)] > ring) --known;
  for (size_t second = 0; second < known; ++second) {
    const int64_t stride = page - miss(second);
    const size_t reach =
        std::abs(stride) <= kDenseStride ? known : std::min(known, kMissesForWideStride);
    if (stride == 0 || std::abs(stride) > kLargestStride) continue;
    for (size_t first = second + 1; first < reach; ++first) {
      if (miss(second) - miss(first) != stride) continue;
      Stream& stream = *std::ranges::min_element(
          streams_, {}, [&](const Stream& it) { return std::pair(IsActive(it), it.last_used); });
      stream = Stream::At(page, static_cast<int32_t>(stride));
      return &stream;
    }
  }
  history.miss_times[history.miss_count % ring] = history.clock;
  history.misses[history.miss_count++ % ring] = page;
  return nullptr;
}

// A stream that never went beyond the three misses that started it may be chance.
bool StreamTable::IsActive(const Stream& stream) const {
  return stream.steps > 0 && stream.idle_for() < kIdleToDeactivate &&
         advances_ - stream.last_used < kAdvancesToDeactivate;
}

// The pages that one stream may have fetched and not yet used.
size_t StreamTable::BudgetShare(const Stream& stream) const {
  size_t active = 1;
  for (const Stream& it : streams_) active += &it != &stream && IsActive(it) ? 1 : 0;
  return local_pages_ * kBudgetPercent / 100 / active;
}

void StreamTable::Advance(Stream& stream, const Access& access, PrefetchList& out) {
  stream.steps += static_cast<uint64_t>((access.page - stream.position) / stream.stride);
  stream.position = access.page;
  if (stream.huge && stream.Expects(access.page)) false_starts_ = 0;

  const bool overtaken = stream.Ahead(stream.frontier, access.page) >= 0;
  stream.throttled = !overtaken && access.missed();
  if (overtaken || stream.throttled) {
    // Start again from here: what was asked for is behind, or did not stay.
    stream.frontier = access.page + stream.stride;
  } else if (stream.Ahead(stream.trigger, access.page) < 0) {
    return;
  }

  const size_t share = BudgetShare(stream);
  const uint64_t steps_needed = kDenseSteps << std::max(false_starts_ - kFreeFalseStarts, 0);
  const bool huge = page_sizes_ == PageSizes::kHugeWhenDense &&
                    (std::abs(stream.stride) <= kDenseStride ||
                     (access.fills_up && std::abs(stream.stride) <= kFillingStride)) &&
                    (stream.huge || stream.steps >= steps_needed) && share >= kChunkPages;
  if (huge != stream.huge) {
    if (huge) false_starts_ = std::min(false_starts_ + 1, kFreeFalseStarts + kMostDoublings);
    stream.huge = huge;
    stream.batch = 0;
    stream.frontier = access.page + stream.stride;
  }
  if (huge) {
    AskForChunks(stream, share, out);
  } else {
    AskForPages(stream, share, out);
  }
}

void StreamTable::AskForPages(Stream& stream, size_t share, PrefetchList& out) {
  const auto largest =
      static_cast<uint32_t>(std::clamp<size_t>(share / kBatchesHeld, 1, kLargestBatch));
  const uint32_t wanted = stream.throttled ? stream.batch / 2 : stream.batch * 2;
  stream.batch = std::min(std::max(wanted, kFirstBatch), largest);
  const Prefetch request{stream.frontier, stream.stride, stream.batch, stream.frontier};
  out.Add(request);
  stream.trigger = request.first;
  stream.frontier = request.page(request.count);
}

void StreamTable::AskForChunks(Stream& stream, size_t share, PrefetchList& out) {
  const auto largest = static_cast<uint32_t>(
      std::clamp<size_t>(share / kChunkPages / kBatchesHeld, 1, kLargestChunkBatch));
  // Growth is slow, since running off the end of an array wastes two batches.
  stream.batch = std::clamp(stream.throttled ? stream.batch / 2 : stream.batch + 1, 1U, largest);

  const int64_t step = (stream.stride > 0 ? 1 : -1) * static_cast<int64_t>(kChunkPages);
  const auto first_reached = [&](PageNo chunk) {
    return step > 0 ? chunk : chunk + (kChunkPages - 1);
  };
  PageNo chunk = stream.frontier.chunk_start();
  if (chunk == stream.position.chunk_start()) {
    out.Add({chunk, 1, kChunkPages, std::nullopt});
    chunk = chunk + step;
  }
  stream.trigger = first_reached(chunk);
  for (uint32_t i = 0; i < stream.batch; ++i, chunk = chunk + step) {
    out.Add({chunk, 1, kChunkPages, i == 0 ? std::optional(chunk) : std::nullopt});
  }
  stream.frontier = first_reached(chunk);
}

}  // namespace farmem
