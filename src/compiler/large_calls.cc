#include "compiler/large_calls.h"

#include <llvm/Analysis/ValueTracking.h>
#include <llvm/IR/InstIterator.h>
#include <llvm/IR/IntrinsicInst.h>
#include <llvm/IR/MDBuilder.h>
#include <llvm/Support/KnownBits.h>
#include <llvm/Support/Path.h>
#include <llvm/Transforms/Utils/BasicBlockUtils.h>

#include "compiler/accesses.h"
#include "compiler/runtime_calls.h"
#include "compiler/thresholds.h"
#include "farmem/compiled.h"

namespace farmem::compiler {
namespace {

using namespace llvm;

// Null if it allocates nothing.
Value* BytesAllocated(CallBase& call) {
  const Function* const callee = call.getCalledFunction();
  const StringRef name = callee == nullptr ? "" : callee->getName();
  std::pair<unsigned, std::optional<unsigned>> sizes;
  if (const Attribute size = call.getFnAttr(Attribute::AllocSize); size.isValid()) {
    sizes = size.getAllocSizeArgs();
  } else if (name == "posix_memalign") {
    sizes.first = 2;
  } else if (name != "farmem_alloc" && name != "_Znwm" && name != "_Znam") {
    return nullptr;
  }
  const auto is_size = [&](unsigned i) {
    return i < call.arg_size() && call.getArgOperand(i)->getType()->isIntegerTy(64);
  };
  if (!is_size(sizes.first) || !is_size(sizes.second.value_or(sizes.first))) return nullptr;
  Value* const bytes = call.getArgOperand(sizes.first);
  return sizes.second ? Emitter(&call).CreateMul(bytes, call.getArgOperand(*sizes.second)) : bytes;
}

bool MayBeLarge(const Value* bytes, const Instruction& at) {
  return computeKnownBits(bytes, at.getModule()->getDataLayout())
      .getMaxValue()
      .uge(FARMEM_CC_LEAST_BYTES);
}

// Returns the end of a new block that runs before `at`, if there are many bytes and a runtime.
Instruction* IfLarge(Instruction& at, Value* bytes, StringRef symbol) {
  Emitter emit(&at);
  Instruction* const large = SplitBlockAndInsertIfThen(
      emit.CreateICmpUGE(emit.CreateFreeze(bytes), emit.getInt64(FARMEM_CC_LEAST_BYTES)), &at,
      false, MDBuilder(at.getContext()).createBranchWeights(1, kSmallCallWeight));
  emit.SetInsertPoint(large);
  return SplitBlockAndInsertIfThen(emit.IsLoaded({emit.Symbol(symbol)}), large, false);
}

template <typename Call>
std::vector<Call*> CallsIn(Function& function) {
  std::vector<Call*> calls;
  for (Instruction& instruction : instructions(function)) {
    if (auto* const call = dyn_cast<Call>(&instruction)) calls.push_back(call);
  }
  return calls;
}

}  // namespace

bool NameSites(Function& function) {
  // A wrapper or a container's own code allocates for many callers, whom the stack tells apart.
  if (function.getReturnType()->isPointerTy() || function.hasLinkOnceLinkage()) return false;
  size_t count = 0;
  for (CallBase* const call : CallsIn<CallBase>(function)) {
    Value* const bytes = BytesAllocated(*call);
    if (bytes == nullptr) continue;
    const std::string name = (sys::path::filename(function.getParent()->getSourceFileName()) + ":" +
                              function.getName() + "#" + Twine(++count))
                                 .str();
    if (!MayBeLarge(bytes, *call)) continue;
    Emitter emit(IfLarge(*call, bytes, "farmem_cc_site"));
    emit.CallSavingRegisters(
        "farmem_cc_site", emit.getVoidTy(),
        {emit.CreateGlobalString(Shortened(name, FARMEM_CC_LONGEST_SITE)), bytes});
  }
  return count > 0;
}

bool AnnounceFills(Function& function) {
  bool changed = false;
  for (MemIntrinsic* const fill : CallsIn<MemIntrinsic>(function)) {
    auto* const copy = dyn_cast<MemTransferInst>(fill);
    Value* const bytes = fill->getLength();
    if (fill->isVolatile() || !bytes->getType()->isIntegerTy(64) || !MayBeLarge(bytes, *fill) ||
        !MayBeFar(getUnderlyingObject(fill->getRawDest())) || fill->getDestAddressSpace() != 0 ||
        (copy != nullptr && copy->getSourceAddressSpace() != 0)) {
      continue;
    }
    Emitter emit(IfLarge(*fill, bytes, "farmem_cc_overwrite"));
    emit.CallSavingRegisters(
        "farmem_cc_overwrite", emit.getVoidTy(),
        {emit.Address(fill->getRawDest()),
         copy == nullptr ? emit.getInt64(0) : emit.Address(copy->getRawSource()), bytes});
    changed = true;
  }
  return changed;
}

}  // namespace farmem::compiler
