// A fork, from the program's side. The child's memory is not registered, so its far pages would
// read as zeros. Therefore the system call is made in here, and the child registers before it
// returns.
#pragma once

#include <absl/functional/function_ref.h>

namespace farmem {

// Registers the handlers with libc, once. The earlier, the closer to the system call they run.
void InstallForkHandlers();

// For forks that run no handlers, also in a signal handler. `call` returns what the system call
// does. It runs on another stack, and must touch no paged memory, nor refer to the caller's stack.
long ForkWithoutHandlers(long (*call)());
// A `call` for that, which goes through libc's own _Fork.
long LibcFork();

}  // namespace farmem
