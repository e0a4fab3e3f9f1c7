#include <array>
#include <cerrno>
#include <csignal>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

// Holes of one page, within one huge page, of exactly 2 MiB, and across several.
std::array<Region, 4> Holes(const Region& heap) {
  return {heap.Page(1), heap.Part(3 * kMiB, 17 * kPage), heap.Part(8 * kMiB, 2 * kMiB),
          heap.Part(13 * kMiB + kPage, 7 * kMiB)};
}

void ExpectAroundHoles(const Region& heap, uint64_t seed) {
  size_t at = 0;
  for (const Region& hole : Holes(heap)) {
    heap.Part(at, hole.origin - at).Expect(seed);
    at = hole.origin + hole.size;
  }
  heap.From(at).Expect(seed);
}

// The holes are new memory: zeros at first, and paged like the rest.
void ExpectFreshHoles(const Region& heap) {
  for (const Region& hole : Holes(heap)) {
    hole.Expect(kZeros);
    hole.Fill(2);
  }
  ExpectAroundHoles(heap, 1);
  for (const Region& hole : Holes(heap)) PushOut(hole, hole.size / 2);
  for (const Region& hole : Holes(heap)) hole.Expect(2);
}

void MapOver(const Region& region, int protection, int flags, int fd = -1) {
  CHECK(mmap(region.data, region.size, protection, flags, fd, 0) == region.data);
}

SCENARIO(partial_unmap) {
  const Region heap = MapFar(1);
  for (const Region& hole : Holes(heap)) {
    hole.Unmap();
    CHECK(Faults(hole.data) && Faults(hole.data + hole.size - 1));
    MapOver(hole, kReadWrite, kAnonymous | MAP_FIXED_NOREPLACE);
  }
  ExpectFreshHoles(heap);
  heap.Unmap();
  Map(kHeap).Expect(kZeros);
}

SCENARIO(map_fixed) {
  const Region heap = MapFar(1);
  for (const Region& hole : Holes(heap)) MapOver(hole, kReadWrite, kAnonymous | MAP_FIXED);
  ExpectFreshHoles(heap);
}

SCENARIO(map_file_over) {
  const Region heap = MapFar(1);
  for (const Region& hole : Holes(heap)) {
    const int fd = OpenTemporary();
    CHECK(ftruncate(fd, static_cast<off_t>(hole.size)) == 0);
    MapOver(hole, kReadWrite, MAP_SHARED | MAP_FIXED, fd);
    hole.Expect(kZeros);
    hole.Fill(2);
    Churn();
    const Region copy = hole.MovedTo(Map(hole.size).data);
    ReadAll(fd, copy);
    copy.Expect(2);
  }
  ExpectAroundHoles(heap, 1);
}

// A call that fails changes nothing.
SCENARIO(refused_calls) {
  const Region heap = MapFar(1);
  CHECK(munmap(heap.data + 1, kMiB) == -1 && errno == EINVAL);
  CHECK(munmap(heap.data, 0) == -1 && errno == EINVAL);
  CHECK(madvise(heap.data + 1, kMiB, MADV_DONTNEED) == -1 && errno == EINVAL);
  CHECK(mprotect(heap.data + 1, kMiB, PROT_NONE) == -1 && errno == EINVAL);
  CHECK(mmap(heap.data, kMiB, kReadWrite, kAnonymous | MAP_FIXED_NOREPLACE, -1, 0) == MAP_FAILED);
  CHECK(errno == EEXIST);
  CHECK(mmap(heap.data, kMiB, kReadWrite, MAP_PRIVATE | MAP_FIXED, -1, 0) == MAP_FAILED);
  CHECK(errno == EBADF);
  CHECK(mremap(heap.data, kMiB, 2 * kMiB, 0) == MAP_FAILED && errno == ENOMEM);
  CHECK(mremap(heap.data, kMiB, kMiB, MREMAP_MAYMOVE | MREMAP_FIXED, heap.data + kPage) ==
        MAP_FAILED);
  CHECK(errno == EINVAL);
  heap.Expect(1);
}

SCENARIO(map_populate) {
  const Region heap = Map(4 * kHeap, kReadWrite, kAnonymous | MAP_POPULATE);
  heap.Part(0, kHeap).Fill(1);
  PushOut(heap, kHeap / 2);
  heap.Part(0, kHeap).Expect(1);
  heap.From(3 * kHeap).Expect(kZeros);
}

// After mremap the region holds what it held, and is still paged.
void ExpectStillPaged(const Region& region, uint64_t seed) {
  CHECK(region.data != MAP_FAILED);
  ExpectPaged(region, seed);
}

SCENARIO(mremap_in_place) {
  const Region heap = MapFar(1);
  const size_t kept = 21 * kMiB + kPage;
  CHECK(mremap(heap.data, kHeap, kept, 0) == heap.data);
  CHECK(Faults(heap.data + kept));
  CHECK(mremap(heap.data, kept, kHeap, 0) == heap.data);
  ExpectStillPaged(heap.From(kept), kZeros);
  ExpectStillPaged(heap.Part(0, kept), 1);
}

// The last page stays behind, so there is no room to grow.
SCENARIO(mremap_may_move) {
  const Region heap = MapFar(1);
  const Region front = heap.Part(0, kHeap - kPage);
  const Region grown(mremap(front.data, front.size, kHeap + 9 * kMiB, MREMAP_MAYMOVE),
                     kHeap + 9 * kMiB);
  CHECK(grown.data != heap.data);
  ExpectStillPaged(front.MovedTo(grown.data), 1);
  ExpectStillPaged(grown.From(front.size), kZeros);
  heap.From(front.size).Expect(1);
}

// From the middle of one far mapping onto the middle of another, at another offset in a huge page.
SCENARIO(mremap_fixed) {
  const Region source = MapFar(1);
  const Region target = MapFar(2);
  const Region part = source.Part(kMiB + kPage, 40 * kMiB);
  const Region moved = part.MovedTo(target.data + 3 * kPage);
  CHECK(mremap(part.data, part.size, part.size, MREMAP_MAYMOVE | MREMAP_FIXED, moved.data) ==
        moved.data);
  CHECK(Faults(part.data));
  ExpectStillPaged(moved, 1);
  source.Part(0, part.origin).Expect(1);
  source.From(part.origin + part.size).Expect(1);
  target.Part(0, 3 * kPage).Expect(2);
  target.From(3 * kPage + part.size).Expect(2);
}

SCENARIO(mremap_dontunmap) {
  const Region heap = MapFar(1);
  void* moved = mremap(heap.data, kHeap, kHeap, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, nullptr);
  ExpectStillPaged(heap.MovedTo(moved), 1);
  ExpectStillPaged(heap, kZeros);
}

SCENARIO(mremap_read_only) {
  const Region heap = MapFar(1);
  CHECK(mprotect(heap.data, kHeap, PROT_READ) == 0);
  const Region moved = heap.MovedTo(Map(kHeap, PROT_NONE).data);
  CHECK(mremap(heap.data, kHeap, kHeap, MREMAP_MAYMOVE | MREMAP_FIXED, moved.data) == moved.data);
  moved.Expect(1);
  PushOut(moved, kHeap / 2);
  moved.Expect(1);
}

SCENARIO(madvise_dontneed) {
  const Region heap = MapFar(1);
  for (const Region& hole : Holes(heap)) CHECK(madvise(hole.data, hole.size, MADV_DONTNEED) == 0);
  ExpectFreshHoles(heap);
  CHECK(madvise(heap.data, kHeap, MADV_DONTNEED) == 0);  // Now some of it is resident.
  heap.Expect(kZeros);
}

// A freed page holds its old bytes or zeros, until a write makes it the program's again.
SCENARIO(madvise_free) {
  const Region heap = MapFar(1);
  for (const Region& hole : Holes(heap)) {
    CHECK(madvise(hole.data, hole.size, MADV_FREE) == 0);
    for (size_t i = 0; i < hole.pages(); ++i) {
      CHECK(hole.Page(i).Holds(1) || hole.Page(i).Holds(kZeros));
    }
    hole.Fill(2);
  }
  ExpectAroundHoles(heap, 1);
  for (const Region& hole : Holes(heap)) hole.Expect(2);
}

SCENARIO(madvise_hints) {
  const Region heap = MapFar(1);
  size_t at = kPage;
  for (const int advice : {MADV_WILLNEED, MADV_SEQUENTIAL, MADV_RANDOM, MADV_COLD, MADV_PAGEOUT,
                           MADV_DONTDUMP, MADV_POPULATE_READ, MADV_POPULATE_WRITE}) {
    CHECK(madvise(heap.data + at, 3 * kMiB, advice) == 0);
    at += 3 * kMiB;
  }
  // A kernel without huge pages refuses these.
  madvise(heap.data + at, 8 * kMiB, MADV_NOHUGEPAGE);
  madvise(heap.data + at + 8 * kMiB, 8 * kMiB, MADV_HUGEPAGE);
  ExpectStillPaged(heap, 1);
}

// As a collector's barriers do: the handler opens one slice for each fault.
SCENARIO(mprotect_barrier) {
  constexpr size_t kSlice = 64 * kPage;
  static Region heap;
  static std::atomic<size_t> faults;
  heap = MapFar(1);
  struct sigaction action {};
  action.sa_flags = SA_SIGINFO;
  action.sa_sigaction = [](int, siginfo_t* info, void*) {
    const auto offset = static_cast<size_t>(static_cast<char*>(info->si_addr) - heap.data);
    CHECK(offset < heap.size && info->si_code == SEGV_ACCERR);
    CHECK(mprotect(heap.data + offset / kSlice * kSlice, kSlice, kReadWrite) == 0);
    ++faults;
  };
  CHECK(sigaction(SIGSEGV, &action, nullptr) == 0);

  CHECK(mprotect(heap.data, kHeap, PROT_READ) == 0);
  heap.Expect(1);
  CHECK(faults == 0);
  heap.Fill(2);
  CHECK(faults == kHeap / kSlice);

  CHECK(mprotect(heap.data, kHeap, PROT_NONE) == 0);
  Churn();
  heap.Expect(2);
  CHECK(faults == 2 * kHeap / kSlice);
}

// As a compiler's output is: written, made executable, and run.
SCENARIO(executable_memory) {
  const Region code = Map(kPage);
  *reinterpret_cast<uint64_t*>(code.data) = 0xc30000002ab8;  // mov $42, %eax; ret
  PushOut(code);
  CHECK(mprotect(code.data, kPage, PROT_READ | PROT_EXEC) == 0);
  for (int i = 0; i < 2; ++i) {
    CHECK(reinterpret_cast<int (*)()>(code.data)() == 42);
    Churn();
  }
}

SCENARIO(terabyte_reservation) {
  constexpr size_t kPieces = 64;
  const Region space = Map(size_t{4} << 40, PROT_NONE, kAnonymous | MAP_NORESERVE);
  const auto piece = [&](size_t i) {
    return space.Part(i * (space.size / kPieces) + i * kPage, 2 * kMiB);
  };
  for (size_t i = 0; i < kPieces; ++i) {
    if (i % 2 == 0) {
      CHECK(mprotect(piece(i).data, piece(i).size, kReadWrite) == 0);
    } else {
      MapOver(piece(i), kReadWrite, kAnonymous | MAP_FIXED);
    }
    piece(i).Fill(1);
  }
  PushOut(piece(0), kMiB);
  PushOut(piece(1), kMiB);
  CHECK(Faults(piece(1).data - 1));
  for (size_t i = 0; i < kPieces; i += 3) {
    MapOver(piece(i), PROT_NONE, kAnonymous | MAP_FIXED | MAP_NORESERVE);
    CHECK(mprotect(piece(i).data, piece(i).size, kReadWrite) == 0);
  }
  CHECK(WaitStatus(Fork([&] { piece(1).Expect(1); })) == 0);
  for (size_t i = 0; i < kPieces; ++i) piece(i).Expect(i % 3 == 0 ? kZeros : 1);
  space.Unmap();
}

SCENARIO(mlock) {
  const Region heap = MapFar(1);
  const Region locked = heap.Part(kMiB + kPage, 3 * kMiB);
  CHECK(mlock(locked.data, locked.size) == 0);
  CHECK(locked.ResidentBytes() == locked.size);
  heap.From(8 * kMiB).Expect(1);
  Churn();
  CHECK(locked.ResidentBytes() == locked.size);
  locked.Expect(1);
  CHECK(munlock(locked.data, locked.size) == 0);
  PushOut(locked, locked.size / 2);
  heap.Expect(1);
}

SCENARIO(mlockall) {
  const Region heap = MapFar(1);
  CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
  const Region later = Map(kHeap / 2);
  later.Fill(2);
  CHECK(heap.ResidentBytes() == heap.size && later.ResidentBytes() == later.size);
  heap.Expect(1);
  CHECK(munlockall() == 0);
  PushOut(heap, kHeap / 2);
  heap.Expect(1);
  later.Expect(2);
}

// Unmapping every third keeps the kernel from merging them.
SCENARIO(many_small_mappings) {
  std::vector<Region> mappings(30000);
  for (size_t i = 0; i < mappings.size(); ++i) {
    mappings[i] = Region(Map(kPage).data, kPage, i * kPage);
    mappings[i].Fill(1);
  }
  size_t resident = 0;
  for (const Region& mapping : mappings) resident += mapping.ResidentBytes();
  CHECK(!Paged() || resident < mappings.size() * kPage / 2);
  for (size_t i = 0; i < mappings.size(); i += 3) mappings[i].Unmap();
  for (size_t i = 0; i < mappings.size(); ++i) {
    if (i % 3 != 0) mappings[i].Expect(1);
  }
}

SCENARIO(unmanaged_mappings) {
  constexpr size_t kSize = 4 * kMiB;
  const int fd = OpenTemporary();
  CHECK(ftruncate(fd, kSize) == 0);
  const Region shared = Map(kSize, kReadWrite, MAP_SHARED | MAP_ANONYMOUS);
  const Region file = Map(kSize, kReadWrite, MAP_SHARED, fd);
  const Region copied = Map(kSize, kReadWrite, MAP_PRIVATE, fd);
  // Whether there are huge pages to be had is compared with the native run.
  const Region huge(mmap(nullptr, kSize, kReadWrite, kAnonymous | MAP_HUGETLB, -1, 0), kSize);
  Say(huge.data != MAP_FAILED ? "hugetlb mapped" : "hugetlb refused");
  if (huge.data != MAP_FAILED) huge.Fill(5);
  shared.Fill(2);
  file.Fill(3);
  copied.Expect(3);
  copied.Fill(4);

  MapFar(1).Expect(1);
  for (const Region& region : {shared, file, copied}) CHECK(region.ResidentBytes() == kSize);
  CHECK(WaitStatus(Fork([&] { shared.Fill(6); })) == 0);
  shared.Expect(6);
  copied.Expect(4);
  CHECK(madvise(copied.data, kSize, MADV_DONTNEED) == 0);
  copied.Expect(3);
  if (huge.data != MAP_FAILED) huge.Expect(5);
}

}  // namespace
}  // namespace scenario
