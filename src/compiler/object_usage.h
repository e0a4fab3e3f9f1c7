#pragma once

#include "compiler/accesses.h"

namespace farmem::compiler {

// FARMEM_CC_READ_ONLY and FARMEM_CC_LAST_USE, for an object that the loop only reads. They are
// known only if this function allocated it and keeps it to itself.
uint32_t UsageFlagsOf(const llvm::Value* object, const llvm::Loop& loop, Analyses& analyses);

}  // namespace farmem::compiler
