// Keeps its data in a static array, as Fortran programs do, or with an argument in the heap.
#include <stdio.h>
#include <stdlib.h>

enum { kCount = 8 << 20 };

static long array[kCount];

int main(int argc, char** argv) {
  (void)argv;
  volatile long* numbers = argc > 1 ? malloc(sizeof(array)) : array;
  long sum = 0;
  for (long i = 0; i < kCount; ++i) numbers[i] = i;
  for (long i = 0; i < kCount; ++i) sum += numbers[i];
  printf("%ld\n", sum);
  return 0;
}
