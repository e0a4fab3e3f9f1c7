#include "prefetch/tape/playback/resolver.h"

#include "prefetch/tape/playback/thresholds.h"
#include "prefetch/tape/strides.h"

namespace farmem::playback {
namespace {

TapeGaps Prepare(Tape& tape, size_t local_pages) {
  JoinStrides(tape);
  return CutOutThrashing(tape, local_pages);
}

}  // namespace

Resolver::Resolver(Tape tape, const Allocations& allocations, const Residency& residency,
                   size_t local_pages)
    : gaps_(Prepare(tape, local_pages)),
      tape_(std::move(tape)),
      index_(tape_),
      aliases_(tape_),
      allocations_(allocations),
      residency_(residency) {}

Resolver::Pieces Resolver::Resolve(const Tape::Entry& entry) const {
  Pieces pieces;
  const std::optional<PageNo> base = allocations_.BaseOf(tape_.names[aliases_.InRun(entry.name)]);
  if (!base) return pieces;
  if (!entry.dense()) {
    pieces.Push(entry.At(*base));
    return pieces;
  }
  const size_t pages = RoundUp(tape_.names[entry.name].bytes, kPageSize) / kPageSize;
  const PageRange inside =
      PageRange::Of(*base + entry.offset, entry.pages).Intersect(PageRange::Of(*base, pages));
  for (PageNo chunk = inside.first.chunk_start(); chunk < inside.end; chunk = chunk + kChunkPages)
    pieces.Push(WholeChunk(chunk));
  return pieces;
}

size_t Resolver::CountMissing(Prefetch pages) const {
  if (pages.whole_chunk()) return residency_.Missing(pages.first, PageSet::All()).count();
  size_t missing = 0;
  while (pages.count > 0) {
    const PageNo chunk = pages.first.chunk_start();
    missing += residency_.Missing(chunk, pages.TakeChunk()).count();
  }
  return missing;
}

std::optional<uint32_t> Resolver::Find(uint32_t track, PageNo page, uint32_t first, uint32_t end,
                                       Among among) const {
  const Allocations::Allocation* const allocation = allocations_.Holding(page);
  const std::optional<uint32_t> name = NameOf(allocation);
  if (!name) return std::nullopt;
  const int64_t offset = page.chunk_start() - allocation->base;
  std::optional<uint32_t> found;
  ForEachBlockNear(track, *name, offset, [&](std::span<const uint32_t> uses) {
    auto use = std::ranges::lower_bound(uses, first);
    for (size_t i = 0; i < kLongestSearch && use != uses.end() && *use < end; ++i, ++use) {
      const Tape::Entry& entry = tape_.tracks[track][*use];
      if (entry.dense() ? among == Among::kAll && entry.StartsNear(offset)
                        : entry.At(allocation->base).Contains(page)) {
        found = end = *use;
      }
    }
  });
  return found;
}

uint32_t Resolver::NextGap(uint32_t track, uint32_t entry) const {
  const auto gap = std::ranges::upper_bound(gaps_[track], entry);
  return gap == gaps_[track].end() ? UINT32_MAX : *gap;
}

bool Resolver::CorrectAliases(uint32_t track, uint32_t entry, PageNo page) {
  const std::optional<uint32_t> name = NameOf(allocations_.Holding(page));
  const auto next = std::span(tape_.tracks[track]).subspan(entry);
  return name && aliases_.Swap(*name, track, next.first(std::min<size_t>(next.size(), kHorizon)));
}

std::optional<uint32_t> Resolver::NameOf(const Allocations::Allocation* allocation) const {
  const std::optional<uint32_t> name =
      allocation ? index_.NameIndex(allocation->name) : std::nullopt;
  return name ? std::optional(aliases_.OnTape(*name)) : std::nullopt;
}

}  // namespace farmem::playback
