#include "runtime/pager/compiled_loops.h"

alignas(64) uint64_t farmem_cc_faults = 0;
