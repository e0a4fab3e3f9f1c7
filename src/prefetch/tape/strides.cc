#include "prefetch/tape/strides.h"

#include <span>

namespace farmem {
namespace {

// Any two pages are evenly spaced, so it takes three to show a stride.
constexpr size_t kFewestJoined = 3;
// The runtime would fetch a longer run of pages into a huge page.
constexpr size_t kMostJoined = kChunkPages / 4;

size_t CountEvenlySpaced(std::span<const Tape::Entry> entries) {
  const Tape::Entry& first = entries[0];
  if (first.pages != 1 || entries.size() < kFewestJoined) return 1;
  const int64_t stride = int64_t{entries[1].offset} - first.offset;
  size_t count = 1;
  for (; count < std::min(entries.size(), kMostJoined); ++count) {
    const Tape::Entry& next = entries[count];
    const int64_t distance = int64_t{next.offset} - first.offset;
    if (next.pages != 1 || next.name != first.name || next.window_chunks != first.window_chunks ||
        distance != stride * static_cast<int64_t>(count) || distance == 0 ||
        std::abs(distance) >= int64_t{kChunkPages}) {
      break;
    }
  }
  return count < kFewestJoined ? 1 : count;
}

}  // namespace

void JoinStrides(Tape& tape) {
  for (Tape::Track& track : tape.tracks) {
    size_t kept = 0;
    for (size_t i = 0, count = 0; i < track.size(); i += count) {
      count = CountEvenlySpaced(std::span(track).subspan(i));
      Tape::Entry entry = track[i];
      if (count > 1) {
        entry.pages = static_cast<uint16_t>(count);
        entry.stride = static_cast<int16_t>(track[i + 1].offset - entry.offset);
      }
      track[kept++] = entry;
    }
    track.resize(kept);
    track.shrink_to_fit();
  }
}

}  // namespace farmem
