#include "plugin.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define CHECK(condition) \
  if (!(condition)) return __LINE__

enum { kThreads = 4, kKeys = 8, kValueSize = 1 << 20 };

static pthread_key_t keys[kKeys];
static atomic_int destroyed;

void plugin_road(struct Road* road) {
  *road = (struct Road){malloc, realloc, free, mmap, munmap, madvise, mremap};
}

void* plugin_next(const char* name) { return dlsym(RTLD_NEXT, name); }

// In a namespace of its own the library has another errno than the program's.
int plugin_check_errno(void) {
  errno = 0;
  CHECK(malloc(PTRDIFF_MAX) == NULL && errno == ENOMEM);
  CHECK(mmap(NULL, 0, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED);
  CHECK(errno == EINVAL);
  CHECK(mmap(NULL, 1, PROT_READ, MAP_PRIVATE, -1, 0) == MAP_FAILED && errno == EBADF);
  CHECK(madvise((void*)1, 1, MADV_DONTNEED) == -1 && errno == EINVAL);
  return 0;
}

static void destroy(void* value) {
  free(value);
  ++destroyed;
}

// Two copies of libc give out the same keys, and keep their values in the same place.
static int use_keys(void) {
  for (int i = 0; i < kKeys; ++i) {
    char* value = malloc(kValueSize);
    CHECK(value != NULL && pthread_getspecific(keys[i]) == NULL);
    CHECK(pthread_setspecific(keys[i], memset(value, i + 1, kValueSize)) == 0);
  }
  for (size_t size = 1; size < 1000; ++size) free(malloc(size * 100));
  for (int i = 0; i < kKeys; ++i) {
    const char* value = pthread_getspecific(keys[i]);
    CHECK(value != NULL && value[0] == i + 1 && value[kValueSize - 1] == i + 1);
  }
  return plugin_check_errno();
}

static void* run(void* failure) {
  *(int*)failure = use_keys();
  return NULL;
}

int plugin_check_threads(void) {
  static int failures[kThreads + 1];
  pthread_t threads[kThreads];
  for (int i = 0; i < kKeys; ++i) CHECK(pthread_key_create(&keys[i], destroy) == 0);
  for (int i = 0; i < kThreads; ++i) {
    CHECK(pthread_create(&threads[i], NULL, run, &failures[i]) == 0);
  }
  run(&failures[kThreads]);
  for (int i = 0; i < kThreads; ++i) CHECK(pthread_join(threads[i], NULL) == 0);
  for (int i = 0; i <= kThreads; ++i) {
    if (failures[i] != 0) return failures[i];
  }
  CHECK(destroyed == kThreads * kKeys);
  return 0;
}
