// Puts the heap of another project's test in far memory. Most such tests are smaller than the
// least budget, so loading this library outgrows the budget, and then evicts the whole heap. It
// starts no thread and takes no signal, since the tests count those. Natively it only allocates.
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { kPage = 4096, kBallast = 20 << 20 };

static int (*evict)(const void*, size_t);

// Evicts every private anonymous mapping. The hint ignores those that are not paged.
void ballast_push_out(void) {
  static char maps[1 << 18];
  const int fd = evict == NULL ? -1 : open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return;
  size_t size = 0;
  for (ssize_t got = 0; (got = read(fd, maps + size, sizeof(maps) - 1 - size)) > 0;) {
    size += (size_t)got;
  }
  close(fd);
  maps[size] = '\0';
  for (char *line = maps, *end = NULL; (end = strchr(line, '\n')) != NULL; line = end + 1) {
    *end = '\0';
    if (strstr(line, " rw-p 00000000 00:00 0 ") == NULL) continue;
    const size_t first = strtoul(line, &line, 16);
    evict((const void*)first, strtoul(line + 1, NULL, 16) - first);
  }
}

__attribute__((constructor)) static void start(void) {
  char* ballast = mmap(NULL, kBallast, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (ballast == MAP_FAILED) abort();
  for (size_t at = 0; at < kBallast; at += kPage) ballast[at] = 1;
  *(void**)&evict = dlsym(RTLD_DEFAULT, "farmem_evict");
  ballast_push_out();
  // A child then starts with whatever its parent has allocated since in far memory too.
  if (pthread_atfork(ballast_push_out, NULL, NULL) != 0) abort();
}
