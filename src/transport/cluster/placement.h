// Where a slab goes: the power of two choices. Pure, so a simulation runs the very same code.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace farmem::cluster {

struct Load {
  double share = 0;  // Of the store's capacity, by all its clients.
  size_t own = 0;    // This process's slabs there.

  // A store that cannot measure its load reports 0, so 0 is not believed once it holds slabs.
  bool known() const { return share > 0 || own == 0; }
};

inline bool IsLighter(const Load& a, const Load& b) {
  return a.known() && b.known() && a.share != b.share ? a.share < b.share : a.own < b.own;
}

// The lighter of two different candidates, which the random bits choose. There is at least one.
inline size_t PickOfTwo(std::span<const Load> candidates, uint64_t random) {
  const size_t count = candidates.size();
  if (count == 1) return 0;
  const size_t first = (random >> 32) % count;
  const size_t second = (first + 1 + (random & UINT32_MAX) % (count - 1)) % count;
  return IsLighter(candidates[second], candidates[first]) ? second : first;
}

}  // namespace farmem::cluster
