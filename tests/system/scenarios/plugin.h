// A library that scenarios load in ways that bind it to libc, past any preload.
#pragma once

#include <stddef.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

// One way of reaching libc.
struct Road {
  void* (*allocate)(size_t);
  void* (*resize)(void*, size_t);
  void (*release)(void*);
  void* (*map)(void*, size_t, int, int, int, off_t);
  int (*unmap)(void*, size_t);
  int (*advise)(void*, size_t, int);
  void* (*remap)(void*, size_t, size_t, int, ...);
};

void plugin_road(struct Road* road);  // The functions that the library is bound to.
void* plugin_next(const char* name);  // What RTLD_NEXT finds from the library.

// Each returns 0, or the line of the check that failed.
int plugin_check_errno(void);
int plugin_check_threads(void);

#ifdef __cplusplus
}
#endif
