// Calls that only recent kernels have. Each scenario says whether the kernel has its call, and that
// is compared with the native run. With the argument "inline" they bypass libc.

#include <sys/syscall.h>
#include <sys/uio.h>

#include <array>
#include <cerrno>

#include "scenario.h"

namespace scenario {
namespace {

constexpr long kSeal = 462;
constexpr size_t kInstallGuard = 102;
constexpr int kRemoveGuard = 103;

bool Supported(bool worked) {
  Say(worked ? "supported" : "not supported");
  return worked;
}

SCENARIO(process_madvise) {
  const Region heap = MapFar(1);
  const Region first = heap.Part(0, 3 * kPage);
  const Region second = heap.Part(kMiB + kPage, 40 * kMiB);
  const std::array<iovec, 2> ranges = {{{first.data, first.size}, {second.data, second.size}}};
  const long self = syscall(SYS_pidfd_open, getpid(), 0);
  CHECK(self >= 0);
  const long done =
      Has("inline") ? InlineCall(SYS_process_madvise, reinterpret_cast<void*>(self),
                                 reinterpret_cast<size_t>(ranges.data()), 2, MADV_DONTNEED)
                    : process_madvise(static_cast<int>(self), ranges.data(), 2, MADV_DONTNEED, 0);
  const uint64_t left = Supported(done > 0) ? kZeros : 1;
  first.Expect(left);
  ExpectPaged(second, left);
  heap.Part(first.size, second.origin - first.size).Expect(1);
  heap.From(second.origin + second.size).Expect(1);
}

bool Seal(const Region& region) {
  return (Has("inline") ? InlineCall(kSeal, region.data, region.size)
                        : syscall(kSeal, region.data, region.size, 0)) == 0;
}

// The calls that a seal refuses must lose nothing.
SCENARIO(mseal) {
  const Region heap = MapFar(1);
  const Region writable = heap.Part(kMiB, 4 * kMiB);
  const Region constant = heap.Part(9 * kMiB, 4 * kMiB);
  CHECK(mprotect(constant.data, constant.size, PROT_READ) == 0);
  if (!Supported(Seal(writable) && Seal(constant))) return;
  for (const Region& sealed : {writable, constant}) {
    CHECK(munmap(sealed.data, sealed.size) == -1 && errno == EPERM);
    CHECK(mprotect(sealed.data, sealed.size, PROT_NONE) == -1 && errno == EPERM);
    CHECK(mremap(sealed.data, sealed.size, kMiB, 0) == MAP_FAILED && errno == EPERM);
    CHECK(mmap(sealed.data, kMiB, kReadWrite, kAnonymous | MAP_FIXED, -1, 0) == MAP_FAILED);
  }
  CHECK(madvise(constant.data, constant.size, MADV_DONTNEED) == -1 && errno == EPERM);
  for (int pass = 0; pass < 2; ++pass) heap.Expect(1);
  CHECK(WaitStatus(Fork([&] { heap.Expect(1); })) == 0);
  CHECK(madvise(writable.data, writable.size, MADV_DONTNEED) == 0);
  writable.Expect(kZeros);
  writable.Fill(2);
  ExpectPaged(heap.From(16 * kMiB), 1);
  writable.Expect(2);
  constant.Expect(1);
}

// The kernel moves several mappings at once only if no userfaultfd watches them.
SCENARIO(mremap_several_mappings) {
  const Region heap = MapFar(1);
  const Region middle = heap.Part(9 * kMiB + kPage, 5 * kMiB);
  CHECK(mprotect(middle.data, middle.size, PROT_READ) == 0);
  const Region moved = heap.MovedTo(Map(kHeap, PROT_NONE).data);
  const bool worked =
      mremap(heap.data, kHeap, kHeap, MREMAP_MAYMOVE | MREMAP_FIXED, moved.data) == moved.data;
  const Region now = Supported(worked) ? moved : heap;
  now.Expect(1);
  ExpectPaged(now.From(middle.origin + middle.size), 1);
}

// Neither a fetch nor a fill of its neighbours may take a guard's place. Installing one discards
// the page.
SCENARIO(guard_regions) {
  const Region heap = MapFar(1);
  const Region fresh = Map(8 * kMiB);
  const std::array guards = {heap.Page(700), heap.Part(7 * kMiB, 4 * kMiB), fresh.Page(1000),
                             heap.Page(heap.pages() - 1)};
  bool installed = true;
  for (const Region& guard : guards) {
    installed &= (Has("inline") ? InlineCall(SYS_madvise, guard.data, guard.size, kInstallGuard)
                                : madvise(guard.data, guard.size, kInstallGuard)) == 0;
  }
  if (!Supported(installed)) return;
  fresh.Part(0, 1000 * kPage).Fill(2);
  fresh.From(1001 * kPage).Fill(2);
  const auto check = [&] {
    heap.Part(0, 700 * kPage).Expect(1);
    heap.Part(701 * kPage, 7 * kMiB - 701 * kPage).Expect(1);
    heap.Part(11 * kMiB, kHeap - 11 * kMiB - kPage).Expect(1);
    fresh.Part(0, 1000 * kPage).Expect(2);
    fresh.From(1001 * kPage).Expect(2);
    for (const Region& guard : guards) {
      CHECK(Faults(guard.data) && Faults(guard.data + guard.size - 1));
    }
  };
  check();
  CHECK(WaitStatus(Fork(check)) == 0);
  check();
  for (const Region& guard : guards) {
    CHECK(madvise(guard.data, guard.size, kRemoveGuard) == 0);
    guard.Expect(kZeros);
    guard.Fill(1);
  }
  ExpectPaged(heap, 1);
}

}  // namespace
}  // namespace scenario
