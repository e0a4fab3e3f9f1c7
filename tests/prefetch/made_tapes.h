// Tapes over one array, four times the size of the budget.
#pragma once

#include <numeric>
#include <random>

#include "prefetch/tape/tape.h"

namespace farmem {

inline constexpr size_t kReplayPages = 32 * kMiB / kPageSize;
inline constexpr size_t kReplayArrayPages = 4 * kReplayPages;
inline constexpr AllocationName kReplayArray{kReplayArrayPages * kPageSize, 0};

inline Tape TapeOf(std::vector<Tape::Track> tracks) {
  Tape tape;
  tape.window_pages = 256;
  tape.names = {kReplayArray};
  tape.tracks = std::move(tracks);
  return tape;
}

// Distinct pages, from `first` up to `first + span`, in no order.
inline Tape::Track Shuffled(uint32_t seed, size_t count, int32_t first = 0,
                            size_t span = kReplayArrayPages) {
  std::vector<int32_t> offsets(span);
  std::iota(offsets.begin(), offsets.end(), first);
  std::shuffle(offsets.begin(), offsets.end(), std::mt19937(seed));
  Tape::Track track;
  for (size_t i = 0; i < count; ++i) track.push_back({0, offsets[i], 1});
  return track;
}

inline Tape::Track Sweeps(size_t passes, size_t pages = kReplayArrayPages) {
  Tape::Track track;
  for (size_t page = 0; page < passes * pages; page += kChunkPages) {
    track.push_back({0, static_cast<int32_t>(page % pages), kChunkPages});
  }
  return track;
}

inline Tape::Track Strided(int32_t first, int32_t stride, int32_t count) {
  Tape::Track track;
  for (int32_t i = 0; i < count; ++i) track.push_back({0, first + i * stride, 1});
  return track;
}

inline Tape::Track Then(Tape::Track first, const Tape::Track& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

}  // namespace farmem
