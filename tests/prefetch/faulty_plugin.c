/* A plug-in that asks for nonsense. Each macro breaks it in one more way. */
#include <farmem/prefetcher.h>

#ifdef NO_SYMBOL
#define DESCRIPTION misnamed
#else
#define DESCRIPTION farmem_prefetcher
#endif

size_t on_access(void* state, const struct farmem_access* access, struct farmem_request* requests,
                 size_t capacity) {
  (void)state;
  const uint64_t page = access->page;
#ifdef PEEKING
  (void)*(volatile char*)(page * 4096);
#endif
  const struct farmem_request nonsense[] = {{page + 1, 0, UINT32_MAX, page + 1},
                                            {UINT64_MAX, 1, 10, 0},
                                            {page, INT32_MIN, UINT32_MAX, UINT64_MAX},
                                            {page, INT32_MAX, UINT32_MAX, 1},
                                            {page + 2, 1, UINT32_MAX, page}};
  for (size_t i = 0; i < capacity; ++i) requests[i] = nonsense[i % 5];
  return SIZE_MAX;
}

const struct farmem_prefetcher DESCRIPTION = {
#ifdef NEWER
    .version = FARMEM_PREFETCHER_VERSION + 1,
#else
    .version = FARMEM_PREFETCHER_VERSION,
#endif
#ifdef HUGE_STATE
    .state_bytes = SIZE_MAX,
#endif
#ifndef NO_FUNCTION
    .on_access = on_access,
#endif
};
