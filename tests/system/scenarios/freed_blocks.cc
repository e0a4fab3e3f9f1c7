// What was done to a block ends when it is freed.

#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>

#include <array>
#include <csetjmp>
#include <csignal>
#include <cstdlib>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

void RunThreadOn(const Region& stack) {
  pthread_attr_t attributes;
  pthread_t thread;
  CHECK(pthread_attr_init(&attributes) == 0);
  CHECK(pthread_attr_setstack(&attributes, stack.data, stack.size) == 0);
  CHECK(pthread_create(
            &thread, &attributes, [](void*) -> void* { return nullptr; }, nullptr) == 0);
  CHECK(pthread_join(thread, nullptr) == 0);
}

// Glibc gives a block of this size a mapping of its own, and unmaps it.
SCENARIO(marked_block_is_freed) {
  if (Has("paging")) Churn();
  const Region block(aligned_alloc(kPage, kHeap), kHeap);
  const Region part = block.Part(kMiB, 6 * kMiB);
  if (Has("stack")) RunThreadOn(block);
  if (Has("mlock")) CHECK(mlock(part.data, part.size) == 0);
  if (Has("mprotect")) CHECK(mprotect(part.data, part.size, PROT_NONE) == 0);
  if (Has("wipe")) CHECK(madvise(part.data, part.size, MADV_WIPEONFORK) == 0);
  if (Has("dontfork")) CHECK(madvise(part.data, part.size, MADV_DONTFORK) == 0);
  free(block.data);
  CHECK(StatusBytes("VmLck:") == 0);

  std::array<Region, 3> later;
  for (Region& next : later) {
    next = Region(malloc(kHeap / 2), kHeap / 2);
    next.Fill(1);
  }
  for (const Region& next : later) PushOut(next, 4 * kMiB);
  CHECK(WaitStatus(Fork([&] {
          for (const Region& next : later) next.Expect(1);
        })) == 0);
}

// The request to cancel is pending, so each thread ends inside its read.
SCENARIO(cancelled_direct_read) {
  static Region buffer;
  static int fd;
  const Region heap = MapFar(1);
  fd = OpenTemporary(O_DIRECT);
  const auto read_once = [](void*) -> void* {
    CHECK(pthread_cancel(pthread_self()) == 0);
    CHECK(read(fd, buffer.data, buffer.size) < 0);
    return nullptr;
  };
  for (size_t at = 0; at < kHeap; at += buffer.size) {
    buffer = heap.Part(at, 2 * kMiB);
    pthread_t thread;
    void* result = nullptr;
    CHECK(pthread_create(&thread, nullptr, read_once, nullptr) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
  }
  ExpectPaged(heap, 1);
}

std::vector<void*> AllocateBlocks() {
  const size_t size = Has("small") ? 1000 : Has("medium") ? kMiB / 4 : kHeap;
  std::vector<void*> blocks(2 * kHeap / size);
  for (void*& block : blocks) {
    block = malloc(size);
    Region(block, size).Fill(1);
  }
  return blocks;
}

SCENARIO(free_then_idle) {
  const std::vector<void*> blocks = AllocateBlocks();
  Pause("full");
  for (void* block : blocks) free(block);
  Pause("freed");
}

// The last block stays, so glibc gives nothing back until it is asked to.
SCENARIO(malloc_trim) {
  std::vector<void*> blocks = AllocateBlocks();
  blocks.pop_back();
  for (void* block : blocks) free(block);
  malloc_trim(0);
  CHECK(StatusBytes("RssAnon:") < kHeap / 2);
}

sigjmp_buf after_bus_error;

bool IsLost(const char* address) {
  signal(SIGBUS, [](int) { siglongjmp(after_bus_error, 1); });
  volatile bool lost = true;
  if (sigsetjmp(after_bus_error, 1) == 0) {
    [[maybe_unused]] const char byte = *static_cast<const volatile char*>(address);
    lost = false;
  }
  signal(SIGBUS, SIG_DFL);
  return lost;
}

// The test stops the server between the two pauses.
SCENARIO(reuse_lost_address) {
  Region block = Has("free") ? Region(malloc(kHeap), kHeap) : Map(kHeap);
  block.Fill(1);
  PushOut(block.Part(4 * kMiB, 8 * kMiB));
  Pause("far");
  CHECK(IsLost(block.data + 8 * kMiB) == Paged());
  Pause("lost");
  if (Has("free")) {
    free(block.data);
    block = Region(calloc(1, kHeap), kHeap);
  } else if (Has("discard")) {
    CHECK(madvise(block.data, kHeap, MADV_DONTNEED) == 0);
  } else {
    block.Unmap();
    CHECK(mmap(block.data, kHeap, kReadWrite, kAnonymous | MAP_FIXED_NOREPLACE, -1, 0) ==
          block.data);
  }
  block.Expect(kZeros);
  block.Fill(2);
  block.Expect(2);
}

}  // namespace
}  // namespace scenario
