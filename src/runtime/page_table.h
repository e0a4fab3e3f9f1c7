// What the runtime knows about each page.
//
//   resident  stored  busy
//      no       no     no    Zero: never touched, discarded, or evicted while all zeros
//      no       yes    no    Far
//      no       any    yes   Loading: one worker is bringing it in
//      yes      any    no    Resident; if stored, the digest says whether the copy is current
//      yes      any    yes   Leaving: one worker is taking it out
//
// The pager's lock guards everything, except that the worker that made a page busy may read its
// entry without the lock.
#pragma once

#include <array>
#include <vector>

#include "base/page_set.h"
#include "runtime/digest.h"
#include "runtime/granule.h"
#include "runtime/slots.h"

namespace farmem {

enum class SectionId : uint8_t { kDefault };
// Where in the program a large block was allocated. Known only under a plan or `farmem tune`.
enum class SiteId : uint8_t { kUnknown };

struct PageEntry {
  Digest digest;   // Of the copy in the store.
  Slot slot;       // Valid if the page is stored.
  uint16_t stamp;  // This and `heat` belong to Aging.
  uint8_t heat;
};
static_assert(sizeof(PageEntry) == 24);

// Starts as all zeros, in fresh memory.
struct Chunk {
  PageSet resident;
  PageSet stored;
  PageSet busy;
  PageSet clean;     // Resident and write-protected since it was fetched.
  PageSet staged;    // Not resident, and waiting on the shelf to be touched.
  PageSet wanted;    // Not resident, and a thread waits for it.
  PageSet unwanted;  // The program has asked for it to be evicted.
  PageSet staying;   // Those of the unwanted pages that are only to be written.
  PageSet kept;      // Resident and hot.
  PageSet lined;     // Not resident, and may have lines in the line cache.
  PageSet patched;   // Those of them whose lines hold bytes that the store lacks.
  // Resident when the program gave them up by a call that the runtime did not make. The kernel may
  // drop them at any time, unless they are written to first.
  PageSet removed;
  PageSet lost;  // Far, and poisoned.

  Clock::time_point removed_at;
  PageNo first;
  PageEntry* entries;  // Null until the chunk is first used.
  Chunk* older;        // Its neighbours in the eviction order.
  Chunk* newer;
  Home home;
  Granule granule;
  SectionId section;
  SiteId site;
  bool listed;
  bool hinted;           // Was put first in the order because of `unwanted`.
  bool huge;             // Was last filled by one huge page.
  bool had_small_pages;  // May have a page table.
  bool speculative;      // Was filled with zeros whole, because of one touch.
  bool on_request;       // Its last whole prefetch was for a hint.
  bool sealed;           // The reclaimer is dropping ranges, so nothing may be installed.
  bool written_anyway;   // The program said that it would only read.
  uint8_t zero_faults;

  PageRange range() const { return PageRange::ChunkOf(first); }
  PageSet far() const { return stored - resident; }
};

// Chunks with resident pages, in the order in which they are to be evicted.
class ChunkList {
 public:
  size_t size() const { return size_; }
  Chunk* oldest() const { return oldest_; }
  void MakeNewest(Chunk& chunk);
  void MakeOldest(Chunk& chunk);
  void Remove(Chunk& chunk);

 private:
  void Link(Chunk& chunk, Chunk* older, Chunk* newer);

  Chunk* oldest_ = nullptr;
  Chunk* newest_ = nullptr;
  size_t size_ = 0;
};

// Chunks never move. Memory is reserved a GiB at a time, and used only where pages are.
class PageTable {
 public:
  PageTable() = default;
  PageTable(const PageTable&) = delete;
  PageTable& operator=(const PageTable&) = delete;
  ~PageTable();

  // Returns false if there is no address space for the entries.
  bool Cover(PageRange range);

  // Sets aside what Cover would need for that many pages anywhere, and gives back any more.
  bool Reserve(size_t pages);

  // The page must be covered.
  Chunk& Use(PageNo page);
  // Null if the page's chunk has never been used.
  Chunk* Find(PageNo page) const;

  // Needs no lock, but what it shows may change at any time. Null, or all zeros, if not in use.
  const Chunk* Peek(PageNo page) const {
    if (branches_ == nullptr || page >= kEverything.end) return nullptr;
    const Leaf* const leaf = branches_[page.number() / kLeafPages].leaf;
    return leaf == nullptr ? nullptr : &leaf->chunks[page.number() % kLeafPages / kChunkPages];
  }

  // Visits the used chunks that overlap the range, each with its pages in the range.
  template <typename Visit>
  void ForEach(PageRange range, Visit visit) const {
    while (Chunk* const chunk = Next(range)) {
      const PageSet pages = PageSet::Within(chunk->first, range);
      range.first = chunk->range().end;
      visit(*chunk, pages);
    }
  }
  // The first of those.
  Chunk* Next(PageRange range) const;

  // Returns the memory of entries that no longer describe anything.
  void Trim(Chunk& chunk);

  size_t bytes() const { return used_chunks_ * (sizeof(Chunk) + sizeof(Entries)); }

  // Addresses have 47 bits unless a program asks for more, and such mappings are not managed.
  static constexpr PageRange kEverything{PageNo(0), PageNo(uint64_t{1} << 35)};

 private:
  static constexpr size_t kLeafChunks = 512;
  static constexpr size_t kLeafPages = kLeafChunks * kChunkPages;
  static constexpr size_t kLeaves = kEverything.pages() / kLeafPages;

  using Entries = std::array<PageEntry, kChunkPages>;
  struct Leaf {
    std::array<Entries, kLeafChunks> entries;
    std::array<Chunk, kLeafChunks> chunks;
  };
  struct Branch {
    Leaf* leaf;
    PageSet used;  // By the chunk's index in the leaf.
  };
  static_assert(kLeafChunks == kChunkPages);

  Branch* branches_ = nullptr;
  std::vector<Leaf*> spare_leaves_;
  size_t lowest_ = kLeaves;  // The covered branches lie in [lowest_, highest_).
  size_t highest_ = 0;
  size_t used_chunks_ = 0;
};

}  // namespace farmem
