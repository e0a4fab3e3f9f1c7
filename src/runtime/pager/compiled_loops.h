// Loops from `farmem cc` read one counter without a call, and ask the runtime again when it
// changes.
#pragma once

#include "farmem/compiled.h"

namespace farmem::compiled_loops {

inline void Alert() { __atomic_fetch_add(&farmem_cc_faults, 1, __ATOMIC_RELAXED); }
inline uint64_t alerts() { return __atomic_load_n(&farmem_cc_faults, __ATOMIC_RELAXED); }

}  // namespace farmem::compiled_loops
