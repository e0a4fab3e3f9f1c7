#pragma once

#include <string>

#include "runtime/pager.h"
#include "transport/store.h"
#include "uffd/mover.h"

namespace farmem {

// What every worker needs. All of it outlives the workers.
struct Workshop {
  Pager& pager;
  const Mover& mover;
  const std::string& store_name;
};

// Who uses which of the mover's small frames.
inline constexpr size_t kZerosFrame = 0;  // Never written to.
inline constexpr size_t kMergeFrame = 1;
inline constexpr size_t kFirstEvictionFrame = 2;

// Pushes one transfer for each run of pages that also lie side by side in the store, and returns
// how many that was. The caller has made the pages busy.
inline size_t PushTransfers(Queue& queue, Direction direction, const PageEntry* entries,
                            const PageSet& pages, PageNo frame, uint64_t tag, uint8_t attempt = 0) {
  size_t transfers = 0;
  pages.ForEachRun([&](PageSet::Run run) {
    for (size_t end = run.first; run.first < run.end; run.first = end, ++transfers) {
      for (++end; end < run.end && Follows(entries[end].slot, entries[end - 1].slot);) {
        ++end;
      }
      const Slot slot = entries[run.first].slot;
      queue.Push({direction, SlabOf(slot), PageInSlab(slot), static_cast<uint32_t>(end - run.first),
                  (frame + run.first).pointer(), tag, attempt});
    }
  });
  return transfers;
}

}  // namespace farmem
