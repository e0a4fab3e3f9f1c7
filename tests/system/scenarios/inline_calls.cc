// Changes to mappings that do not go through libc.

#include <sys/syscall.h>

#include <array>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

void Advise(const Region& region, size_t advice) {
  CHECK(InlineCall(SYS_madvise, region.data, region.size, advice) == 0);
}

void Protect(const Region& region, size_t protection) {
  CHECK(InlineCall(SYS_mprotect, region.data, region.size, protection) == 0);
}

void UnmapInline(const Region& region) {
  CHECK(InlineCall(SYS_munmap, region.data, region.size) == 0);
}

Region Remap(const Region& region, size_t bytes, size_t flags, const void* to = nullptr) {
  const long start =
      InlineCall(SYS_mremap, region.data, region.size, bytes, flags, reinterpret_cast<size_t>(to));
  CHECK(start > 0);
  return {reinterpret_cast<void*>(start), bytes, region.origin};
}

Region MoveOnto(const Region& region, const void* to) {
  return Remap(region, region.size, MREMAP_MAYMOVE | MREMAP_FIXED, to);
}

// Changes a page, a part of a huge page and a range across several, in a far heap. Together they
// fit the budget, so nothing is to be said if they are no longer paged. The change fills each with
// the pattern 2.
template <typename Change>
void ChangePieces(Change change) {
  const Region heap = MapFar(1);
  const std::array pieces = {heap.Page(3), heap.Part(5 * kMiB, 33 * kPage),
                             heap.Part(11 * kMiB - kPage, 6 * kMiB)};
  PushOut(heap.Part(0, 20 * kMiB));
  pieces[2].Part(0, kMiB).Expect(1);  // So some of it is resident, and clean.
  for (const Region& piece : pieces) change(piece);
  for (int round = 0; round < 2; ++round) {
    size_t at = 0;
    for (const Region& piece : pieces) {
      heap.Part(at, piece.origin - at).Expect(1);
      piece.Expect(2);
      at = piece.origin + piece.size;
    }
    heap.From(at).Expect(1);
  }
}

void ExpectFresh(const Region& piece) {
  piece.Expect(kZeros);
  piece.Fill(2);
}

SCENARIO(inline_discard) {
  const Region heap = MapFar(1);
  Advise(heap, MADV_DONTNEED);
  ExpectPaged(heap, kZeros);
}

SCENARIO(inline_discard_pieces) {
  ChangePieces([](const Region& piece) {
    Advise(piece, MADV_DONTNEED);
    ExpectFresh(piece);
  });
}

SCENARIO(inline_discard_then_fork) {
  const Region heap = MapFar(1);
  Advise(heap, MADV_DONTNEED);
  ExpectInChild(heap, kZeros);
}

// A write to a resident page takes no fault, and still cancels the advice.
SCENARIO(inline_free) {
  ChangePieces([](const Region& piece) {
    Advise(piece, MADV_FREE);
    for (size_t i = 0; i < piece.pages(); ++i) {
      CHECK(piece.Page(i).Holds(1) || piece.Page(i).Holds(kZeros));
    }
    piece.Fill(3);
    Advise(piece, MADV_FREE);
    piece.Fill(2);
  });
}

SCENARIO(inline_unmap) {
  bool through_libc = false;
  ChangePieces([&](const Region& piece) {
    constexpr int kFlags = kAnonymous | MAP_FIXED_NOREPLACE;
    UnmapInline(piece);
    CHECK(Faults(piece.data));
    through_libc = !through_libc;
    void* start = through_libc ? mmap(piece.data, piece.size, kReadWrite, kFlags, -1, 0)
                               : MapInline(piece.size, kFlags, piece.data).data;
    CHECK(start == piece.data);
    ExpectFresh(piece);
  });
}

SCENARIO(inline_map_fixed) {
  ChangePieces([](const Region& piece) {
    MapInline(piece.size, kAnonymous | MAP_FIXED, piece.data);
    ExpectFresh(piece);
  });
}

// Evicting what took the place of paged memory would destroy it.
SCENARIO(inline_map_file_over) {
  ChangePieces([](const Region& piece) {
    const int fd = OpenTemporary();
    CHECK(ftruncate(fd, static_cast<off_t>(piece.size)) == 0);
    MapInline(piece.size, MAP_PRIVATE | MAP_FIXED, piece.data, fd);
    ExpectFresh(piece);
  });
}

SCENARIO(inline_move) {
  const Region heap = MapFar(1);
  const Region moved = MoveOnto(heap, Map(kHeap).data);
  CHECK(Faults(heap.data));
  ExpectInChild(moved, 1);
  ExpectPaged(moved, 1);
}

// The offset within a huge page changes too.
SCENARIO(inline_move_onto_far_memory) {
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  const Region part = source.Part(kMiB + kPage, 40 * kMiB);
  ExpectPaged(MoveOnto(part, target.data + 5 * kPage), 1);
  source.Part(0, part.origin).Expect(1);
  source.From(part.origin + part.size).Expect(1);
  target.Part(0, 5 * kPage).Expect(2);
  target.From(5 * kPage + part.size).Expect(2);
}

// The last page stays behind, so there is no room to grow.
SCENARIO(inline_grow) {
  const Region heap = MapFar(1);
  const Region front = heap.Part(0, kHeap - kPage);
  const Region grown = Remap(front, kHeap + 7 * kMiB, MREMAP_MAYMOVE);
  ExpectFresh(grown.From(front.size));
  ExpectPaged(grown.Part(0, front.size), 1);
  grown.From(front.size).Expect(2);
  heap.From(front.size).Expect(1);
}

SCENARIO(inline_shrink_and_grow_in_place) {
  const Region heap = MapFar(1);
  const Region tail = heap.From(kHeap - 7 * kMiB - kPage);
  PushOut(tail);
  const Region kept = Remap(heap, tail.origin, 0);
  CHECK(Faults(tail.data));
  CHECK(Remap(kept, kHeap, 0).data == heap.data);
  ExpectFresh(tail);
  ExpectPaged(kept, 1);
  tail.Expect(2);
}

SCENARIO(inline_move_without_unmapping) {
  const Region heap = MapFar(1);
  ExpectPaged(Remap(heap, kHeap, MREMAP_MAYMOVE | MREMAP_DONTUNMAP), 1);
  ExpectPaged(heap, kZeros);
}

SCENARIO(inline_protect) {
  ChangePieces([](const Region& piece) {
    Protect(piece, PROT_READ);
    piece.Expect(1);
    Churn();
    Protect(piece, kReadWrite);
    piece.Fill(2);
    Protect(piece, PROT_NONE);
    Churn();
    CHECK(Faults(piece.data));
    Protect(piece, kReadWrite);
  });
}

// What libc's mprotect makes writable "for the first time" already holds data.
SCENARIO(inline_commit) {
  const Region other = MapFar(3);
  const Region space = Map(kHeap, PROT_NONE);
  const Region early = space.Part(0, 6 * kMiB + kPage);
  Protect(early, kReadWrite);
  early.Fill(1);
  Churn();
  CHECK(mprotect(space.data, kHeap, kReadWrite) == 0);
  space.From(early.size).Fill(1);
  ExpectPaged(space, 1);
  other.Expect(3);
}

SCENARIO(inline_fork_advice) {
  const Region heap = MapFar(1);
  const Region wiped = heap.Part(kMiB + kPage, 5 * kMiB);
  PushOut(wiped);
  Advise(wiped, MADV_WIPEONFORK);
  CHECK(WaitStatus(Fork([&] {
          wiped.Expect(kZeros);
          ExpectPaged(heap.From(wiped.origin + wiped.size), 1);
        })) == 0);
  Advise(wiped, MADV_KEEPONFORK);
  ExpectInChild(heap, 1);
}

// Until paging starts there is no userfaultfd to tell of any of these.
SCENARIO(inline_before_paging) {
  std::array<Region, 8> regions;
  for (Region& region : regions) {
    region = Map(kMiB);
    region.Fill(1);
  }
  auto& [discarded, freed, unmapped, shared, moved, grown, hidden, wiped] = regions;
  Advise(discarded, MADV_DONTNEED);
  Advise(freed, MADV_FREE);
  freed.Fill(2);
  MapInline(kMiB, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, shared.data);
  moved = MoveOnto(moved, Map(kMiB).data);
  grown = Remap(grown, 2 * kMiB, MREMAP_MAYMOVE);
  grown.From(kMiB).Fill(1);
  Protect(hidden, PROT_NONE);
  Advise(wiped, MADV_WIPEONFORK);
  UnmapInline(unmapped);

  const Region heap = MapFar(3);
  Churn();
  CHECK(Faults(hidden.data));
  Protect(hidden, kReadWrite);
  const pid_t child = fork();
  CHECK(child >= 0);
  discarded.Expect(kZeros);
  freed.Expect(2);
  for (const Region& region : {moved, grown, hidden}) region.Expect(1);
  wiped.Expect(child == 0 ? kZeros : 1);
  heap.Expect(3);
  if (child == 0) {
    shared.Fill(4);
    _exit(0);
  }
  CHECK(WaitStatus(child) == 0);
  shared.Expect(4);
}

// Changes the block as the argument says, and leaves it to be filled again.
void ChangeInRace(Region& block, uint64_t seed, Random& random) {
  const size_t first = random.Below(block.pages());
  const Region part = block.Part(first * kPage, (1 + random.Below(block.pages() - first)) * kPage);
  if (Has("discard")) {
    Advise(part, MADV_DONTNEED);
    part.Expect(kZeros);
    block.Part(0, part.origin).Expect(seed);
  } else if (Has("free")) {
    block.Fill(seed);
    Advise(part, MADV_FREE);
  } else if (Has("unmap")) {
    UnmapInline(block);
    block = Map(block.size);
    block.Expect(kZeros);
  } else if (Has("move")) {
    block = MoveOnto(block, Map(block.size).data);
    block.Expect(seed);
  } else if (Has("fixed")) {
    MapInline(part.size, kAnonymous | MAP_FIXED, part.data);
    part.Expect(kZeros);
    CHECK(mmap(block.data, block.size, kReadWrite, kAnonymous | MAP_FIXED, -1, 0) == block.data);
  } else {
    CHECK(Has("protect"));
    Protect(part, PROT_NONE);
    std::this_thread::yield();
    Protect(part, kReadWrite);
    block.Expect(seed);
  }
}

// While any thread is in such a call, the kernel lets no page be installed.
SCENARIO(inline_storm) {
  const Region heap = MapFar(1);
  std::vector<std::jthread> threads(3);
  for (std::jthread& thread : threads) {
    thread = std::jthread([](const std::stop_token& stop) {
      const Region own = Map(2 * kPage);
      while (!stop.stop_requested()) Advise(own, MADV_DONTNEED);
      own.Expect(kZeros);
    });
  }
  heap.Expect(1);
}

// The calls meet pages that are being fetched, prefetched and evicted.
SCENARIO(inline_race) {
  const Region bystander = MapFar(1);
  const Pressure pressure;
  std::vector<std::jthread> threads(3);
  for (size_t t = 0; t < threads.size(); ++t) {
    threads[t] = std::jthread([t] {
      Random random(t);
      std::array<Region, 6> blocks;
      std::array<uint64_t, 6> seeds;
      seeds.fill(1);
      for (Region& block : blocks) {
        block = Map(2 * kMiB + 64 * kPage);
        block.Fill(1);
      }
      for (uint64_t step = 1; step <= 40; ++step) {
        const size_t i = random.Below(blocks.size());
        const size_t read = step % 2 * random.Below(blocks[i].pages());
        blocks[i].Part(0, read * kPage).Expect(seeds[i]);
        if (step % 3 == 0) Evict(blocks[i]);
        ChangeInRace(blocks[i], seeds[i], random);
        seeds[i] = step * 4 + t;
        blocks[i].Fill(seeds[i]);
      }
      for (size_t i = 0; i < blocks.size(); ++i) blocks[i].Expect(seeds[i]);
    });
  }
  bystander.Expect(1);
}

}  // namespace
}  // namespace scenario
