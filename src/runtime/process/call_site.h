#pragma once

#include "runtime/hints/sites.h"

namespace farmem {

// Names the code that has called farmem, by its three innermost frames outside farmem, libc and
// libstdc++. Each is "FILE+0xOFFSET", which holds wherever the file is loaded. Code from
// `farmem cc` gives its own name, which also holds when it is rebuilt. Not in the gate.
CallSite FindCallSite(size_t bytes);

}  // namespace farmem
