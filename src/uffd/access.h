// Getting a userfaultfd that also serves the kernel's own accesses.
#pragma once

#include "base/fd.h"
#include "base/status.h"

namespace farmem {

// Tries the system call, then /dev/userfaultfd, and never falls back to user-mode-only faults,
// which would fail system calls on far buffers. The error names the cause and the fixes.
// `device` is what OpenUserfaultDevice gave earlier, or negative.
absl::StatusOr<Fd> OpenUserfaultfd(int device = -1);

// The descriptor goes on making userfaultfds after the process has lost the right to open it.
Fd OpenUserfaultDevice();

// Whether this process could page: permission, and the features that every path needs.
absl::Status CheckUserfaultfd();

}  // namespace farmem
