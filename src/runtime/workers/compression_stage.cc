#include "runtime/workers/compression_stage.h"

namespace farmem {

PageSet CompressionStage::Job::Likely() const {
  PageSet likely;
  if (CompressionPolicy::Shrinks(history, plan.largest_single)) likely |= single;
  if (CompressionPolicy::Shrinks(history, plan.largest_bulk)) likely |= pages - single;
  return likely;
}

// Other sections have budgets of their own, and the tier's RAM is the default section's.
CompressionStage::Job CompressionStage::Plan(Chunk& chunk, const PageSet& pages) {
  if (chunk.section() != SectionId::kDefault || pager_.IsPoolFull()) return {};
  const auto& counters = pager_.counters();
  Job job;
  job.plan = ledger_.compression().PlanFor(
      pages.count(), counters.slots_written + counters.slots_fetched, ledger_.costs());
  if (job.plan.empty()) return {};
  job.plan.largest_single = std::min(job.plan.largest_single, CompressedPage::kLargest);
  job.plan.largest_bulk = std::min(job.plan.largest_bulk, CompressedPage::kLargest);
  job.history = chunk.history().compression;
  if (!chunk.huge()) {
    pages.ForEach([&](size_t i) {
      if (chunk.age(i).origin() == PageAge::Origin::kSingle) job.single.Add(i);
    });
  }
  if (job.plan.largest_single > 0) job.pages |= job.single;
  if (job.plan.largest_bulk > 0) job.pages |= pages - job.single;
  return job;
}

bool CompressionStage::ReservePool() {
  size_t segments = 0;
  {
    const Pager::Lock lock(pager_);
    const PagePool& pool = ledger_.tiers().compressed().pool();
    if (pool.unused_pages() >= CompressedTier::kPagesForChunk) return true;
    segments = pool.segments();
  }
  const PageRange memory = PagePool::MapSegment(segments);
  if (memory.empty()) return false;
  const Pager::Lock lock(pager_);
  ledger_.tiers().compressed().pool().AddSegment(memory);
  return true;
}

void CompressionStage::Sample(const PageSet& pages, PageNo frame) {
  // The step is odd and large, so that no place in a chunk is preferred.
  next_sample_ = (next_sample_ + 197) % kChunkPages;
  const size_t after = pages.Next(next_sample_);
  const std::byte* const bytes = (frame + (after < kChunkPages ? after : pages.Next(0))).pointer();
  CompressedPage page;
  const auto size_with = [&](Codec codec) {
    return compressor_.Compress(codec, bytes, kPageSize, page) ? page.size : kPageSize;
  };
  const size_t with_lz4 = size_with(Codec::kLz4);
  const size_t with_zstd = size_with(Codec::kZstd);
  const Pager::Lock lock(pager_);
  ledger_.compression().OnSample(with_lz4, with_zstd, ledger_.costs());
}

PageSet CompressionStage::Run(Job& job, Chunk& chunk, const PageSet& pages, PageNo frame) {
  if (job.plan.wants_sample && !pages.empty()) Sample(pages, frame);
  PageSet kept;
  size_t tried = 0;
  Duration time{};
  CompressedPage page;
  bool reserved = false;
  for (size_t i = pages.Next(0); i < kChunkPages; i = pages.Next(i + 1)) {
    const size_t largest = job.single[i] ? job.plan.largest_single : job.plan.largest_bulk;
    if (!CompressionPolicy::ShouldTry(job.history, largest)) continue;
    ++tried;
    const Clock::time_point start = Pager::now();
    const bool shrank = compressor_.Compress(job.plan.codec, (frame + i).pointer(), largest, page);
    time += Pager::now() - start;
    CompressionPolicy::OnTry(job.history, shrank ? page.size : kPageSize);
    if (!shrank) continue;
    if (!std::exchange(reserved, true) && !ReservePool()) break;
    const Pager::Lock lock(pager_);
    if (pager_.IsPoolFull()) break;
    ledger_.PutCompressed(chunk, i, page);
    kept.Add(i);
  }

  const Pager::Lock lock(pager_);
  chunk.history().compression = job.history;
  pager_.counters().pages_compressed += kept.count();
  ledger_.compression().OnCompressed(job.plan.codec, tried, kept.count(), time,
                                     ledger_.tiers().compressed().pages_held());
  return kept;
}

bool CompressionStage::DropSpares() {
  std::pair<PageNo, PageSet> spares;
  if (const Pager::Lock lock(pager_); pager_.HasSparePool())
    spares = ledger_.tiers().compressed().pool().TakeSpares();
  if (spares.second.empty()) return false;
  spares.second.ForEachRun(
      [&](PageSet::Run run) { raw::Advise(run.In(spares.first), MADV_DONTNEED); });
  const Pager::Lock lock(pager_);
  ledger_.ChargeCompressed();
  pager_.NoteProgress();
  return true;
}

}  // namespace farmem
