// Files under /proc, also for a process that has changed its root.
#pragma once

#include <fcntl.h>

#include "base/fd.h"

namespace farmem {

// Has the calling thread look in this directory from now on. The descriptor stays the caller's.
void UseProcDirectory(int directory);

// `name` is relative, such as "thread-self/pagemap". Does not allocate. A failure sets errno.
Fd OpenInProc(const char* name, int flags = O_RDONLY);

}  // namespace farmem
