/* An ordinary program, with no hints, to try `farmem tune` on. It scans an array again and again,
 * and counts its values in a table a seventh as large.
 *
 *   farmem tune -o plan.toml --local 64M -- ./scan_and_table 280
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { kPasses = 4, kWordsForLookup = 2048 };

int main(int argc, char** argv) {
  const long mebibytes = argc == 2 ? strtol(argv[1], NULL, 10) : 0;
  if (mebibytes < 8 || mebibytes > (1 << 20)) {
    fprintf(stderr, "usage: %s MEBIBYTES, with at least 8 MiB\n", argv[0]);
    return 2;
  }
  const size_t words = ((size_t)mebibytes << 20) / sizeof(uint64_t);
  const size_t buckets = words / 7;
  uint64_t* const array = malloc(words * sizeof *array);
  uint64_t* const table = malloc(buckets * sizeof *table);
  if (array == NULL || table == NULL) {
    perror("malloc");
    exit(1);  // NOLINT(concurrency-mt-unsafe): there is one thread.
  }
  for (size_t i = 0; i < buckets; ++i) table[i] = i;
  for (size_t i = 0; i < words; ++i) array[i] = (i + 1) * 0x9E3779B97F4A7C15U >> 7;

  uint64_t sum = 0;
  for (int pass = 0; pass < kPasses; ++pass) {
    for (size_t i = 0; i < words; ++i) {
      sum += array[i];
      if (i % kWordsForLookup == 0) sum += table[sum % buckets]++;
    }
  }
  printf("%llu\n", (unsigned long long)sum);
  free(table);
  free(array);
  return 0;
}
