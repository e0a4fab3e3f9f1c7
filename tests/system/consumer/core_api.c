// Uses the core of farmem.h, with a budget of 16M. With an argument, it also fills 64 MiB from
// malloc, which is far only under the preload.
#include <errno.h>
#include <farmem/farmem.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CHECK(condition) check(condition, #condition, __LINE__)
#define PAGE ((size_t)4096)
#define MIB ((size_t)1 << 20)
#define HEAP (64 * MIB)

static void check(int holds, const char* what, int line) {
  if (holds) return;
  fprintf(stderr, "core_api.c:%d: failed: %s\n", line, what);
  exit(1);  // NOLINT(concurrency-mt-unsafe): the test ends here, whatever other threads do.
}

static size_t resident(char* start, size_t bytes) {
  static unsigned char present[HEAP / PAGE];
  CHECK(mincore(start, bytes, present) == 0);
  size_t total = 0;
  for (size_t i = 0; i < bytes / PAGE; ++i) total += (present[i] & 1U) * PAGE;
  return total;
}

// Hints do not wait, so this does.
static int comes_within(char* start, size_t bytes, size_t least, size_t most) {
  for (int i = 0; i < 2000; ++i) {
    const size_t now = resident(start, bytes);
    if (now >= least && now <= most) return 1;
    usleep(10000);
  }
  return 0;
}

static void fill(char* heap) {
  for (size_t i = 0; i < HEAP / 8; ++i) ((uint64_t*)heap)[i] = (uintptr_t)heap + i;
}

static void verify(const char* heap) {
  for (size_t i = 0; i < HEAP / 8; ++i) CHECK(((const uint64_t*)heap)[i] == (uintptr_t)heap + i);
}

static void allocation(void) {
  for (size_t bytes = 1; bytes < 8 * MIB; bytes = bytes * 3 + 1) {
    char* block = farmem_alloc(bytes);
    const size_t alignment = bytes >= PAGE ? PAGE : bytes >= 16 ? 16 : 1;
    CHECK(block != NULL && (uintptr_t)block % alignment == 0);
    memset(block, 1, bytes);
    farmem_free(block);
  }
  errno = 0;
  CHECK(farmem_alloc(SIZE_MAX / 2) == NULL && errno == ENOMEM);
  farmem_free(NULL);
}

static void hints(char* heap) {
  char* part = heap + 8 * MIB;
  CHECK(farmem_evict(heap, HEAP) == 0 && comes_within(heap, HEAP, 0, 0));
  CHECK(farmem_prefetch(part, 2 * MIB) == 0 && comes_within(part, 2 * MIB, 2 * MIB, 2 * MIB));
  CHECK(farmem_evict(part + 3, PAGE + 5) == 0 && farmem_prefetch(part - 7, 11) == 0);
  CHECK(farmem_evict(heap, 0) == 0 && farmem_prefetch(heap, 0) == 0);
  verify(heap);

  char unmanaged[] = "on the stack";
  CHECK(farmem_evict(unmanaged, sizeof(unmanaged)) == 0 && farmem_prefetch(NULL, PAGE) == 0);
  CHECK(farmem_pin(unmanaged, sizeof(unmanaged)) == 0);
  CHECK(farmem_unpin(unmanaged, sizeof(unmanaged)) == 0);
  CHECK(strcmp(unmanaged, "on the stack") == 0);
}

static void pins(char* heap) {
  char* part = heap + MIB;
  CHECK(farmem_pin(part, 2 * MIB) == 0 && farmem_pin(part, 2 * MIB) == 0);
  for (int held = 2; held > 0; --held) {
    verify(heap);
    CHECK(farmem_evict(heap, HEAP) == 0 && comes_within(heap + HEAP / 2, HEAP / 2, 0, 0));
    CHECK(resident(part, 2 * MIB) == 2 * MIB);
    CHECK(farmem_unpin(part, 2 * MIB) == 0);
  }
  CHECK(farmem_evict(part, 2 * MIB) == 0 && comes_within(part, 2 * MIB, 0, 0));
  verify(heap);
}

int main(int argc, char** argv) {
  (void)argv;
  allocation();
  char* heap = farmem_alloc(HEAP);
  CHECK(heap != NULL);
  fill(heap);
  CHECK(comes_within(heap, HEAP, 0, 16 * MIB));
  hints(heap);
  pins(heap);
  if (argc > 1) {
    // One runtime has one budget, and takes hints for both heaps.
    char* other = aligned_alloc(PAGE, HEAP);
    CHECK(other != NULL);
    fill(other);
    CHECK(resident(heap, HEAP) + resident(other, HEAP) <= 18 * MIB);
    hints(other);
    free(other);
  }
  farmem_free(heap);
  puts("ok");
  return 0;
}
