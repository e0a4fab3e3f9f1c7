#include "prefetch/references/fields.h"

namespace farmem {
namespace {

constexpr uint8_t kMostHops = 3;
// A word leads to a given miss by chance about once in the number of objects.
constexpr int kFewestVotes = 3;
// A marker that is touched adds one, and one that is not takes one. So a field stays while the
// program follows it at least half of the time.
constexpr uint8_t kFirstScore = 4;
constexpr uint8_t kHighestScore = 8;
// Each takes a system call.
constexpr size_t kReadsPerStep = 8;

}  // namespace

bool FieldFollower::HasChildren(uint8_t field) const {
  return std::ranges::any_of(fields_,
                             [&](const Field& it) { return it.in_use() && it.parent == field; });
}

void FieldFollower::CountVotes(uintptr_t root, std::span<const uintptr_t> misses,
                               const Encoding& encoding, ResidentMemory& memory,
                               Votes& votes) const {
  BoundedVector<Object, kFields> objects;
  for (objects.Push({root, 0, 0}); !objects.empty();) {
    const Object object = objects.Pop();
    ObjectWindow window;
    if (window.Read(object.address, memory) != ResidentMemory::Outcome::kRead) continue;
    for (size_t at = 0; at < ObjectWindow::kBytes; at += encoding.width) {
      const uintptr_t target = encoding.Decode(&window.bytes[at]);
      for (size_t i = 0; i < misses.size(); ++i) {
        if (ObjectWindow::Covers(target, misses[i]) && PageAt(target) != PageAt(object.address))
          votes[object.field][at / 4] |= 1U << i % 32;
      }
    }
    for (uint8_t id = 1; id < kFields; ++id) {
      const Field& field = fields_[id];
      if (field.in_use() && field.parent == object.field && field.depth < kMostHops)
        objects.Push({encoding.Decode(&window.bytes[field.offset]), 0, id});
    }
  }
}

bool FieldFollower::Learn(std::span<const uintptr_t> objects, std::span<const uintptr_t> misses,
                          const Encoding& encoding, ResidentMemory& memory) {
  Votes votes{};
  for (const uintptr_t object : objects) CountVotes(object, misses, encoding, memory, votes);
  bool learnt = false;
  uint32_t explained = 0;
  for (uint8_t parent = 0; parent < kFields; ++parent) {
    // A window also shows the neighbours' fields, so the object's own come first.
    for (size_t n = 0; n < ObjectWindow::kBytes; n += 4) {
      const auto offset =
          static_cast<uint8_t>((ObjectWindow::kBytesBefore + n) % ObjectWindow::kBytes);
      const uint32_t led_to = votes[parent][offset / 4];
      if (std::popcount(led_to & ~explained) < kFewestVotes) continue;
      explained |= led_to;
      Field* const free =
          std::ranges::find_if_not(fields_.begin() + 1, fields_.end(), &Field::in_use);
      if (free == fields_.end() || std::ranges::any_of(fields_, [&](const Field& it) {
            return it.in_use() && it.parent == parent && it.offset == offset;
          })) {
        continue;
      }
      *free = {parent, offset, static_cast<uint8_t>(fields_[parent].depth + 1), kFirstScore};
      learnt = true;
    }
  }
  return learnt;
}

// One that others are reached through stays.
void FieldFollower::NoteMarker(uint8_t field, bool touched) {
  uint8_t& score = fields_[field].score;
  if (score == 0) return;
  if (touched && score < kHighestScore) ++score;
  if (!touched && (score > 1 || !HasChildren(field))) --score;
}

void FieldFollower::Pass(uintptr_t position, int direction) {
  const Object* const end = std::remove_if(waiting_.begin(), waiting_.end(), [&](const Object& it) {
    return direction > 0 ? it.source <= position : it.source >= position;
  });
  waiting_.Truncate(static_cast<size_t>(end - waiting_.begin()));
}

// Pages come in the order in which they were asked for, so it stops at the first that is far.
bool FieldFollower::Step(const Encoding& encoding, ResidentMemory& memory, References& out) {
  size_t done = 0;
  for (; done < kReadsPerStep && !waiting_.empty(); ++done) {
    const Object object = waiting_[0];
    ObjectWindow window;
    const ResidentMemory::Outcome outcome = window.Read(object.address, memory);
    if (outcome == ResidentMemory::Outcome::kFar) break;
    waiting_.Erase(waiting_.begin());
    for (uint8_t id = 1; outcome == ResidentMemory::Outcome::kRead && id < kFields; ++id) {
      const Field& field = fields_[id];
      if (!field.in_use() || field.parent != object.field) continue;
      const uintptr_t target = encoding.Decode(&window.bytes[field.offset]);
      if (PageAt(target) == PageNo()) continue;
      out.Push({.page = PageAt(target), .source = object.source, .field = id, .object = target});
      if (HasChildren(id) && !waiting_.full()) waiting_.Push({target, object.source, id});
    }
  }
  return done > 0;
}

}  // namespace farmem
