#include "runtime/pages/regions.h"

namespace farmem {

const Traits* RegionMap::Find(PageNo page) const {
  const auto it = regions_.upper_bound(page);
  return it != regions_.end() && it->second.first <= page ? &it->second.traits : nullptr;
}

RegionMap::Piece RegionMap::First(PageRange range) const {
  const auto it = regions_.upper_bound(range.first);
  if (it == regions_.end()) return {range, std::nullopt};
  const auto& [end, region] = *it;
  if (region.first > range.first)
    return {{range.first, std::min(range.end, region.first)}, std::nullopt};
  return {{range.first, std::min(range.end, end)}, region.traits};
}

bool RegionMap::Overlaps(PageRange range) const {
  const Piece piece = First(range);
  return !range.empty() && (piece.traits || piece.range != range);
}

bool RegionMap::Overlaps(PageRange range, bool Traits::*trait) const {
  bool found = false;
  ForEach(range, [&](PageRange, const Traits& traits) { found |= traits.*trait; });
  return found;
}

ChunkTraits RegionMap::Describe(PageNo chunk) const {
  ChunkTraits result;
  ForEach(PageRange::ChunkOf(chunk), [&](PageRange part, const Traits& traits) {
    if (!traits.paged || traits.guard) return;
    const PageSet pages = PageSet::Within(chunk, part);
    result.paged |= pages;
    if (traits.evictable()) result.evictable |= pages;
    if (traits.protection == (PROT_READ | PROT_WRITE)) result.movable |= pages;
  });
  return result;
}

void RegionMap::ForEach(PageRange range,
                        absl::FunctionRef<void(PageRange, const Traits&)> visit) const {
  if (range.empty()) return;
  for (auto it = regions_.upper_bound(range.first);
       it != regions_.end() && it->second.first < range.end; ++it) {
    visit(range.Intersect({it->second.first, it->first}), it->second.traits);
  }
}

void RegionMap::ForEachRun(PageRange range, absl::FunctionRef<bool(const Traits&)> select,
                           absl::FunctionRef<void(PageRange)> visit) const {
  PageRange run;
  ForEach(range, [&](PageRange part, const Traits& traits) {
    if (!select(traits)) return;
    if (part.first != run.end) {
      if (!run.empty()) visit(run);
      run.first = part.first;
    }
    run.end = part.end;
  });
  if (!run.empty()) visit(run);
}

void RegionMap::SplitAt(PageNo page) {
  const auto it = regions_.upper_bound(page);
  if (it == regions_.end() || it->second.first >= page) return;
  regions_.emplace_hint(it, page, it->second);
  it->second.first = page;
}

void RegionMap::JoinAt(PageNo page) {
  const auto below = regions_.find(page);
  if (below == regions_.end()) return;
  const auto above = std::next(below);
  if (above == regions_.end() || above->second.first != page ||
      above->second.traits != below->second.traits) {
    return;
  }
  above->second.first = below->second.first;
  regions_.erase(below);
}

void RegionMap::Erase(PageRange range) {
  if (range.empty()) return;
  SplitAt(range.first);
  SplitAt(range.end);
  for (auto it = regions_.upper_bound(range.first); it != regions_.end() && it->first <= range.end;
       it = regions_.erase(it)) {
    const size_t pages = PageRange{it->second.first, it->first}.pages();
    if (it->second.traits.paged) paged_pages_ -= pages;
    if (it->second.traits.paged && it->second.traits.pins > 0) pinned_pages_ -= pages;
  }
}

void RegionMap::Assign(PageRange range, const Traits& traits) {
  if (range.empty()) return;
  const Region region{range.first, traits};  // `traits` may belong to a region that is erased.
  Erase(range);
  regions_.emplace(range.end, region);
  if (region.traits.paged) paged_pages_ += range.pages();
  if (region.traits.paged && region.traits.pins > 0) pinned_pages_ += range.pages();
  JoinAt(range.first);
  JoinAt(range.end);
}

void RegionMap::Update(PageRange range, absl::FunctionRef<void(Traits&)> change) {
  while (!range.empty()) {
    const Piece piece = First(range);
    if (piece.traits) {
      Traits traits = *piece.traits;
      change(traits);
      if (traits != *piece.traits) Assign(piece.range, traits);
    }
    range.first = piece.range.end;
  }
}

}  // namespace farmem
