/* What the examples share. Each takes a size in MiB, and then "plain" to leave out its hints:
 *
 *   FARMEM_LOCAL=50M ./graph 256
 *   FARMEM_LOCAL=50M ./graph 256 plain
 *
 * It prints the time of its computation, and a checksum that is the same both ways.
 */
#ifndef EXAMPLE_H
#define EXAMPLE_H

#include <farmem/farmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* -DHINTS=0 removes the hints, for `farmem cc` to write its own. */
#ifndef HINTS
#define HINTS 1
#endif

struct example {
  size_t bytes;
  int hints;
};

// NOLINTBEGIN(modernize-use-nullptr): C programs include this too.
// NOLINTBEGIN(concurrency-mt-unsafe): only an example's main thread exits.
static inline struct example read_arguments(int argc, char** argv) {
  const long mebibytes = argc > 1 ? strtol(argv[1], NULL, 10) : 0;
  if (mebibytes < 8 || mebibytes > (1 << 20) || argc > 3 ||
      (argc == 3 && strcmp(argv[2], "plain") != 0)) {
    fprintf(stderr, "usage: %s MEBIBYTES [plain], with at least 8 MiB\n", argv[0]);
    exit(2);
  }
  const struct example example = {(size_t)mebibytes << 20, HINTS && argc < 3};
  return example;
}

static inline void* or_exit(void* result) {
  if (result != NULL) return result;
  fprintf(stderr, "%s\n", farmem_error());
  exit(1);
}
// NOLINTEND(concurrency-mt-unsafe)
// NOLINTEND(modernize-use-nullptr)

/* Knuth's generator, with its better bits mixed into the rest. */
static inline uint64_t next_random(uint64_t* state) {
  *state = *state * 6364136223846793005U + 1442695040888963407U;
  return *state ^ *state >> 32;
}

static inline double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static inline void report(const char* name, double seconds, uint64_t checksum) {
  printf("{\"%s_seconds\": %.6f, \"%s_checksum\": %llu}\n", name, seconds, name,
         (unsigned long long)checksum);
}

#endif
