// What a recorded run touched, in order, for each of its threads. docs/tapes.md gives the format.
//
// The recording kept a window of pages in RAM, and has an entry for everything that had to be
// brought in. So a page may be in use for that long after its entry.
#pragma once

#include <cstdlib>
#include <string>
#include <vector>

#include "base/status.h"
#include "prefetch/policy.h"
#include "prefetch/tape/allocations.h"

namespace farmem {

struct Tape {
  static constexpr uint32_t kVersion = 1;
  // These are part of the format. They bound the memory that reading a tape can take.
  static constexpr size_t kMostEntries = size_t{1} << 23;
  static constexpr size_t kMostTracks = 1024;
  static constexpr size_t kLongestProgram = 255;

  struct Entry {
    uint32_t name;               // An index into `names`.
    int32_t offset;              // In pages. Negative if a chunk began before the allocation.
    uint16_t pages;              // 1 to kChunkPages.
    uint16_t window_chunks = 0;  // 0: as at the start.
    int16_t stride = 1;          // Only JoinStrides makes others.

    // The stretch was used densely, though perhaps not all of it.
    bool dense() const { return pages == kChunkPages; }
    // Whether it starts within a chunk of that offset. A dense one then overlaps a chunk there.
    bool StartsNear(int64_t other) const { return std::abs(offset - other) < int64_t{kChunkPages}; }
    Prefetch At(PageNo base) const { return {base + offset, stride, pages, std::nullopt, true}; }
    int64_t lowest() const { return int64_t{offset} + std::min(stride * (pages - 1), 0); }
  };
  using Track = std::vector<Entry>;

  uint32_t version = kVersion;
  std::string program;        // Any bytes.
  uint64_t window_pages = 0;  // At the start.
  bool cut_short = false;     // The recording reached a limit.
  std::vector<AllocationName> names;
  std::vector<Track> tracks;

  uint64_t WindowAt(const Entry& entry) const {
    return entry.window_chunks == 0 ? window_pages : entry.window_chunks * kChunkPages;
  }
  uint64_t LargestWindow() const {
    uint64_t pages = window_pages;
    for (const Track& track : tracks) {
      for (const Entry& entry : track) pages = std::max(pages, WindowAt(entry));
    }
    return pages;
  }
};

// Errors name the file, the cause and the fix.
absl::StatusOr<Tape> ReadTape(const std::string& path);
absl::StatusOr<Tape> ReadTape(int descriptor, const std::string& path);

}  // namespace farmem
