#include "prefetch/references/cursor.h"

#include <cstdlib>

namespace farmem {
namespace {

constexpr size_t kAhead = 3 * ArrayCursor::kBatch;
// Each hop needs a lead of its own, up to this.
constexpr size_t kMostAhead = 3 * kAhead;
// A cursor that finds nothing to ask for in this many pages, or objects, waits for an access.
constexpr size_t kMostPagesRead = 32;
constexpr size_t kMostObjectsRead = 512;
// The array's own pages are asked for this far ahead, once for each half of the way.
constexpr int64_t kArrayPagesAhead = 16;
// A cursor that has seen nothing for this many accesses is not worth a wake-up at each miss.
constexpr uint64_t kIdleAccesses = 256;
// One access in 32 falls near a given object's start by chance.
constexpr size_t kExactHitsToTrust = 4;
// The program is within a batch or two of the last marker that it touched.
constexpr size_t kObjectsAround = 40;

}  // namespace

bool ArrayCursor::IsActive(uint64_t now) const {
  return place_.direction != 0 && now - last_used_ < kIdleAccesses;
}

bool ArrayCursor::IsNear(const ArrayPlace& place) const {
  return place.direction == place_.direction && place.encoding == place_.encoding &&
         std::abs(PageAt(place.next) - PageAt(place_.next)) <= int64_t{kMostPagesRead};
}

// Pages that the program has used since are no longer far, so it soon catches up.
void ArrayCursor::MoveTo(const ArrayPlace& place, uint64_t now) {
  if (!IsNear(place)) fields_ = {};
  fields_.Pass(UINTPTR_MAX, 1);
  place_ = place;
  position_ = place.next;
  behind_ = true;
  blocked_ = followed_ = false;
  last_used_ = now;
  asked_ = fruitless_ = exact_hits_ = 0;
  ahead_.Truncate(0);
}

// The program also reaches the same pages in other ways. If that moved a cursor on, one that rests
// would fetch in vain, and lose its place. Only where objects are entered near their start can the
// address tell the two apart.
bool ArrayCursor::IsByChance(const Reference& reference, uintptr_t address) {
  const bool exact = ObjectWindow::Covers(reference.object, address);
  if (exact_hits_ >= kExactHitsToTrust) return !exact;
  exact_hits_ = exact ? exact_hits_ + 1 : 0;
  return false;
}

bool ArrayCursor::OnAccess(uintptr_t address, uint64_t now) {
  if (std::exchange(blocked_, false)) {
    behind_ = IsActive(now);
    fruitless_ = 0;
  }
  Reference* const reached = std::ranges::find(ahead_, PageAt(address), &Reference::page);
  if (reached == ahead_.end() || IsByChance(*reached, address)) return false;
  if (reached->marker) fields_.NoteMarker(reached->field, true);
  if (IsAhead(reached->source, position_)) position_ = reached->source;
  ahead_.Erase(reached);
  // The same object's other pages may be still to come.
  size_t kept = 0;
  for (const Reference& it : ahead_) {
    if (!IsAhead(position_, it.source)) {
      ahead_[kept++] = it;
    } else if (it.marker) {
      fields_.NoteMarker(it.field, false);
    }
  }
  ahead_.Truncate(kept);
  fields_.Pass(position_, place_.direction);
  followed_ = asked_ > 2 * kAhead && now - last_used_ < kBatch;
  last_used_ = now;
  return behind_ = true;
}

bool ArrayCursor::HasRoom() const {
  return ahead_.size() < std::min(kAhead * (1 + fields_.field_count()), kMostAhead) &&
         fields_.has_room();
}

void ArrayCursor::Ask(Reference reference, PrefetchList& out) {
  if (ahead_.full() || std::ranges::count(ahead_, reference.page, &Reference::page) > 0) return;
  reference.marker = ++asked_ % kBatch == 0;
  fruitless_ = 0;
  ahead_.Push(reference);
  out.Add({reference.page, 1, 1, reference.marker ? std::optional(reference.page) : std::nullopt});
}

bool ArrayCursor::Step(Scratch& scratch, ReferenceRequests& out) {
  if (FollowFields(scratch.memory, out.from_fields)) return true;
  if (!behind_ || !HasRoom()) return false;
  ReadAhead(scratch, out.from_arrays);
  return true;
}

bool ArrayCursor::FollowFields(ResidentMemory& memory, PrefetchList& out) {
  FieldFollower::References found;
  if (!fields_.Step(place_.encoding.OfFields(), memory, found)) return false;
  found.Truncate(memory.KeepFar({found.begin(), found.size()}));
  for (const Reference& reference : found) Ask(reference, out);
  return true;
}

// The array may be far too, and the program's own miss there would come too late for its objects.
void ArrayCursor::AskForArray(PageNo page, ResidentMemory& memory, PrefetchList& out) {
  if (std::abs(page - array_asked_at_) < kArrayPagesAhead / 2) return;
  array_asked_at_ = page;
  std::array<Reference, kArrayPagesAhead> pages{};
  for (size_t i = 0; i < pages.size(); ++i)
    pages[i].page = page + place_.direction * static_cast<int64_t>(i);
  for (const Reference& far : std::span(pages).first(memory.KeepFar(pages)))
    out.Add({far.page, 1, 1, std::nullopt});
}

void ArrayCursor::ReadAhead(Scratch& scratch, PrefetchList& out) {
  const Encoding& encoding = place_.encoding;
  const auto step = static_cast<uintptr_t>(int64_t{place_.direction} * encoding.step);
  for (size_t read = 0; HasRoom(); ++read) {
    const PageNo page = PageAt(place_.next);
    AskForArray(page, scratch.memory, out);
    if (read == kMostPagesRead || fruitless_ >= kMostObjectsRead ||
        scratch.memory.Read(page.address(), scratch.words) != ResidentMemory::Outcome::kRead) {
      behind_ = false;
      blocked_ = true;
      return;
    }
    const std::span far = scratch.far.In(scratch.words, page, encoding, scratch.memory);
    if (place_.direction < 0) std::ranges::reverse(far);
    const bool follows = fields_.has_fields();
    for (auto next = far.begin(); PageAt(place_.next) == page; place_.next += step) {
      for (; next != far.end() && !IsAhead(next->source, place_.next); ++next) {
        if (next->source != place_.next) continue;
        if (!HasRoom()) return;
        Ask(*next, out);
      }
      if (!follows) continue;
      if (!fields_.has_room()) return;
      const uintptr_t object = encoding.Decode(&scratch.words[place_.next % kPageSize]);
      if (PageAt(object) == PageNo()) continue;
      fields_.Add(object, place_.next);
      ++fruitless_;
    }
  }
}

bool ArrayCursor::LearnFields(std::span<const uintptr_t> misses, Scratch& scratch) {
  const Encoding& encoding = place_.encoding;
  if (scratch.memory.Read(PageAt(position_).address(), scratch.words) !=
      ResidentMemory::Outcome::kRead) {
    return false;
  }
  BoundedVector<uintptr_t, 2 * kObjectsAround> objects;
  for (const int step : {-encoding.step, +encoding.step}) {
    const size_t most = objects.size() + kObjectsAround;
    for (size_t at = position_ % kPageSize; at < kPageSize && objects.size() < most;
         at += static_cast<size_t>(step)) {
      const uintptr_t object = encoding.Decode(&scratch.words[at]);
      if (PageAt(object) != PageNo()) objects.Push(object);
    }
  }
  return fields_.Learn({objects.begin(), objects.size()}, misses, encoding.OfFields(),
                       scratch.memory);
}

}  // namespace farmem
