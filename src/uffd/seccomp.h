// What a seccomp filter would do to the runtime's system calls.
#pragma once

#include <linux/filter.h>

#include <span>

namespace farmem {

struct FilterEffect {
  // A call that paging cannot do without, or would be killed for. Null if there is none.
  const char* stops_paging = nullptr;
  // What the program's own threads do for the runtime.
  bool allows_entering = true;  // Blocking signals, and waiting for the workers.
  bool allows_files = true;
  bool allows_writing = true;
};

// The filter may be one that the kernel would refuse. An empty one allows nothing.
FilterEffect JudgeFilter(std::span<const sock_filter> filter);

}  // namespace farmem
