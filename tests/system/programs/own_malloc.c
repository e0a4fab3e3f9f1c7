// An allocator inside the executable, which libc then uses for its own state too. It never reuses
// a block, so every block starts as zeros.
#include <errno.h>
#include <malloc.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static const size_t kArena = (size_t)256 << 20;
static char* arena;  // The first call comes before there are threads.
static atomic_size_t used;

void* memalign(size_t alignment, size_t size) {
  if (arena == NULL) {
    arena = mmap(NULL, kArena, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (arena == MAP_FAILED) abort();
  }
  if (alignment < 16) alignment = 16;
  const size_t room = size < kArena ? size + alignment + sizeof(size_t) : kArena;
  const size_t start = atomic_fetch_add(&used, room);
  if (start + room >= kArena) {
    errno = ENOMEM;
    return NULL;
  }
  char* block = arena + start + sizeof(size_t);
  block += -(uintptr_t)block % alignment;
  memcpy(block - sizeof(size_t), &size, sizeof(size_t));
  return block;
}

size_t malloc_usable_size(void* block) { return block == NULL ? 0 : ((size_t*)block)[-1]; }

void* malloc(size_t size) { return memalign(1, size); }

void* aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }

int posix_memalign(void** block, size_t alignment, size_t size) {
  *block = memalign(alignment, size);
  return *block == NULL ? ENOMEM : 0;
}

void* calloc(size_t count, size_t size) {
  size_t bytes = 0;
  return malloc(__builtin_mul_overflow(count, size, &bytes) ? SIZE_MAX : bytes);
}

void* realloc(void* block, size_t size) {
  void* moved = malloc(size);
  const size_t old = malloc_usable_size(block);
  if (moved != NULL && block != NULL) memcpy(moved, block, old < size ? old : size);
  return moved;
}

void free(void* block) { (void)block; }
