#include "compiler/object_usage.h"

#include <llvm/ADT/DepthFirstIterator.h>
#include <llvm/Analysis/AliasAnalysis.h>
#include <llvm/Analysis/MemoryBuiltins.h>
#include <llvm/IR/IntrinsicInst.h>

#include "farmem/compiled.h"

namespace farmem::compiler {

using namespace llvm;

uint32_t UsageFlagsOf(const Value* object, const Loop& loop, Analyses& analyses) {
  if (object == nullptr || !isNoAliasCall(object)) return 0;
  const auto reachable = depth_first(loop.getExitBlock());
  const SmallPtrSet<const BasicBlock*, 32> later(reachable.begin(), reachable.end());
  uint32_t flags = FARMEM_CC_READ_ONLY | FARMEM_CC_LAST_USE;
  SmallSetVector<const Value*, 16> pointers;
  pointers.insert(object);
  for (size_t i = 0; i < pointers.size(); ++i) {
    for (const Use& use : pointers[i]->uses()) {
      const auto* const user = cast<Instruction>(use.getUser());
      const auto* const call = dyn_cast<CallBase>(user);
      if (isa<GetElementPtrInst, PHINode, SelectInst, FreezeInst>(user)) {
        pointers.insert(user);
        continue;
      }
      // These flags only steer hints, so an address that is used as a number may be ignored.
      if (isa<ICmpInst, PtrToIntInst>(user) ||
          (call != nullptr && getFreedOperand(call, &analyses.library) == use.get())) {
        continue;
      }
      const bool writes = isa<StoreInst>(user) ? use.getOperandNo() == 1
                                               : isa<MemIntrinsic>(user) && use.getOperandNo() == 0;
      if (!writes && !isa<LoadInst, MemIntrinsic>(user)) return 0;  // It escapes.
      const bool is_later = later.contains(user->getParent());
      if (writes && (is_later || loop.contains(user))) return 0;
      if (is_later) flags = FARMEM_CC_READ_ONLY;
    }
  }
  return flags;
}

}  // namespace farmem::compiler
