#include "prefetch/baselines.h"

#include <bit>
#include <cstdlib>

namespace farmem {
namespace {

// Accesses this many pages apart count as being in one mapping.
constexpr int64_t kSameArea = 64;
// Linux credits a new mapping with these, so that its first window is a full one.
constexpr int64_t kFirstHits = 4;
// A sweep and a short stride can miss at the same pages. A marker in one of this many windows tells
// them apart.
constexpr uint64_t kWindowsPerMarker = 16;

}  // namespace

ReadaheadPolicy::Area& ReadaheadPolicy::AreaOf(PageNo page) {
  const auto distance = [&](const Area& area) { return std::abs(page - area.last); };
  Area* area = &*std::ranges::min_element(areas_, {}, distance);
  if (area->last_used == 0 || distance(*area) > kSameArea) {
    area = &*std::ranges::min_element(areas_, {}, &Area::last_used);
    // Once the table is full, this is more likely a jump within a mapping than a new one.
    const bool is_new = area->last_used == 0;
    *area = {};
    area->hits = is_new ? kFirstHits : 0;
  }
  area->last_used = ++clock_;
  return *area;
}

// Assumes the shortest even steps that lead here without an earlier miss.
void ReadaheadPolicy::Area::InferHitsBefore(PageNo page) {
  const int64_t distance = std::abs(page - last);
  const int64_t direction = page > last ? 1 : -1;
  for (int64_t step = 1; step < std::min(distance, kLargestWindow); ++step) {
    const PageNo previous = page + -direction * step;
    if (distance % step != 0 || !asked.Contains(previous)) continue;
    const int64_t to_marker = marker ? (*marker - last) * direction : 0;
    if (to_marker > 0 && to_marker < distance && to_marker % step == 0) continue;
    hits += distance / step - 1;
    last = previous;
    return;
  }
}

int64_t ReadaheadPolicy::Area::NextSize(PageNo miss) const {
  const int64_t without_hits = std::abs(miss - last) == 1 ? 2 : 1;
  const auto with_hits = static_cast<int64_t>(std::bit_ceil(static_cast<uint64_t>(hits + 2)));
  return std::clamp(hits > 0 ? with_hits : without_hits, size / 2, kLargestWindow);
}

void ReadaheadPolicy::OnAccess(const Access& access, PrefetchList& out) {
  const PageNo page = access.page;
  Area& area = AreaOf(page);
  area.InferHitsBefore(page);
  if (access.kind == Access::Kind::kHit) {
    ++area.hits;
    area.last = page;
    if (area.marker == page) area.marker.reset();
    return;
  }

  // The window lies ahead of a step to a neighbour, and otherwise around the miss. It never leaves
  // the miss's page table.
  const int64_t size = area.NextSize(page);
  const int64_t step = page - area.last;
  const int64_t below = step == 1 ? 0 : (step == -1 ? size - 1 : (size - 1) / 2);
  const PageRange window =
      PageRange::Of(page + -below, static_cast<size_t>(size)).Intersect(PageRange::ChunkOf(page));
  const bool ahead = std::abs(step) == 1;
  const uint64_t same_kind = ahead == area.ahead ? area.same_kind + 1 : 0;
  area = {page, window, size, 0, std::nullopt, same_kind, ahead, area.last_used};
  if (window.empty()) return;

  Prefetch up{page + 1, 1, static_cast<uint32_t>(window.end - page - 1), std::nullopt};
  Prefetch down{page + -1, -1, static_cast<uint32_t>(page - window.first), std::nullopt};
  if (Prefetch& onward = step < 0 ? down : up;
      same_kind % kWindowsPerMarker == 0 && onward.count > 0) {
    area.marker = onward.marker = onward.page(onward.count - 1);
  }
  out.Add(up);
  out.Add(down);
}

}  // namespace farmem
