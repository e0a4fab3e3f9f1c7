#include "compiler/accesses.h"

#include <llvm/Analysis/AliasAnalysis.h>
#include <llvm/Analysis/CFG.h>
#include <llvm/Analysis/LoopIterator.h>
#include <llvm/Analysis/ValueTracking.h>
#include <llvm/IR/IntrinsicInst.h>
#include <llvm/Transforms/Utils/ScalarEvolutionExpander.h>

#include "compiler/thresholds.h"
#include "farmem/compiled.h"

namespace farmem::compiler {
namespace {

using namespace llvm;

// A function such as sqrt, which touches no memory but errno.
bool IsArithmetic(const CallBase& call) {
  return call.onlyWritesMemory() &&
         none_of(call.args(), [](const Use& it) { return it->getType()->isPointerTy(); });
}

class Examiner {
 public:
  Examiner(Loop& loop, Analyses& analyses) : loop_(loop), analyses_(analyses) {}

  LoopFacts Run() {
    facts_.refusal = CountTrips();
    for (BasicBlock* block : loop_.blocks()) {
      for (Instruction& instruction : *block) {
        if (facts_.refusal == nullptr) facts_.refusal = Visit(instruction);
      }
    }
    return std::move(facts_);
  }

 private:
  const char* CountTrips() {
    if (!loop_.isInnermost()) return "it holds another loop";
    LoopBlocksRPO order(&loop_);
    order.perform(&analyses_.loops);
    if (!loop_.isLoopSimplifyForm() || !loop_.isSafeToClone() ||
        containsIrreducibleCFG<const BasicBlock*>(order, analyses_.loops)) {
      return "its jumps are too tangled";
    }
    BasicBlock* const latch = loop_.getLoopLatch();
    if (loop_.getExitingBlock() != latch || !isa<BranchInst>(latch->getTerminator()))
      return "it may exit early";
    ScalarEvolution& evolution = analyses_.evolution;
    const SCEV* const repeats = evolution.getBackedgeTakenCount(&loop_);
    if (isa<SCEVCouldNotCompute>(repeats) || evolution.getTypeSizeInBits(repeats->getType()) > 64 ||
        !IsKnownBefore(loop_, repeats, analyses_)) {
      return "its number of iterations is not known when it starts";
    }
    const unsigned most = evolution.getSmallConstantMaxTripCount(&loop_);
    if (most != 0 && most < FARMEM_CC_LEAST_TRIPS) return "it is too short";
    Type* const wide = Type::getInt64Ty(latch->getContext());
    facts_.trips =
        evolution.getAddExpr(evolution.getNoopOrZeroExtend(repeats, wide), evolution.getOne(wide));
    return nullptr;
  }

  const char* Visit(Instruction& instruction) {
    if (instruction.isVolatile() || instruction.isAtomic())
      return "it has a volatile or atomic access";
    if (Value* const pointer = getLoadStorePointerOperand(&instruction)) {
      const TypeSize bytes =
          analyses_.evolution.getDataLayout().getTypeStoreSize(getLoadStoreType(&instruction));
      return Add(instruction, pointer, bytes.getKnownMinValue(), isa<StoreInst>(instruction));
    }
    if (auto* const fill = dyn_cast<MemIntrinsic>(&instruction)) {
      const auto* const length = dyn_cast<ConstantInt>(fill->getLength());
      const uint64_t bytes = length == nullptr ? 0 : length->getZExtValue();
      if (auto* const copy = dyn_cast<MemTransferInst>(fill)) {
        if (const char* const refusal = Add(instruction, copy->getRawSource(), bytes, false))
          return refusal;
      }
      return Add(instruction, fill->getRawDest(), bytes, true);
    }
    if (const auto* const intrinsic = dyn_cast<IntrinsicInst>(&instruction)) {
      if (intrinsic->isAssumeLikeIntrinsic() || intrinsic->getIntrinsicID() == Intrinsic::prefetch)
        return nullptr;
    }
    const auto* const call = dyn_cast<CallBase>(&instruction);
    if (!isGuaranteedToTransferExecutionToSuccessor(&instruction) || isa<AllocaInst>(instruction) ||
        (call != nullptr && (call->isConvergent() || call->isInlineAsm())) ||
        (instruction.mayReadOrWriteMemory() && (call == nullptr || !IsArithmetic(*call)))) {
      return "it calls a function that may touch memory or not return";
    }
    facts_.may_set_errno |= instruction.mayWriteToMemory();
    return nullptr;
  }

  const char* Add(Instruction& instruction, Value* pointer, uint64_t bytes, bool writes) {
    if (bytes == 0 || bytes > kLargestAccess || pointer->getType()->getPointerAddressSpace() != 0)
      return "it has an access of large or unknown extent";
    ScalarEvolution& evolution = analyses_.evolution;
    const auto* const base =
        dyn_cast<SCEVUnknown>(evolution.getPointerBase(evolution.getSCEV(pointer)));
    Value* const object = base == nullptr ? nullptr : getUnderlyingObject(base->getValue());
    facts_.accesses.push_back(
        {&instruction, pointer,
         object != nullptr && loop_.isLoopInvariant(object) ? object : nullptr, bytes, writes,
         analyses_.dominators.dominates(instruction.getParent(), loop_.getLoopLatch()),
         AffineIn(loop_, pointer, analyses_)});
    return nullptr;
  }

  Loop& loop_;
  Analyses& analyses_;
  LoopFacts facts_;
};

}  // namespace

bool IsKnownBefore(const Loop& loop, const SCEV* value, Analyses& analyses) {
  const SCEVExpander expander(analyses.evolution, analyses.evolution.getDataLayout(), kPassName);
  return analyses.evolution.isLoopInvariant(value, &loop) &&
         expander.isSafeToExpandAt(value, loop.getLoopPreheader()->getTerminator());
}

Analyses::Analyses(Function& function, FunctionAnalysisManager& manager)
    : loops(manager.getResult<LoopAnalysis>(function)),
      dominators(manager.getResult<DominatorTreeAnalysis>(function)),
      evolution(manager.getResult<ScalarEvolutionAnalysis>(function)),
      library(manager.getResult<TargetLibraryAnalysis>(function)),
      remarks(manager.getResult<OptimizationRemarkEmitterAnalysis>(function)) {}

std::optional<Affine> AffineIn(const Loop& loop, Value* value, Analyses& analyses) {
  ScalarEvolution& evolution = analyses.evolution;
  if (!evolution.isSCEVable(value->getType())) return std::nullopt;
  const SCEV* const whole = evolution.getSCEV(value);
  Affine affine{whole, evolution.getZero(evolution.getEffectiveSCEVType(value->getType()))};
  if (const auto* const steps = dyn_cast<SCEVAddRecExpr>(whole);
      steps != nullptr && steps->getLoop() == &loop)
    affine = {steps->getStart(), steps->getStepRecurrence(evolution)};
  if (!IsKnownBefore(loop, affine.first, analyses) || !IsKnownBefore(loop, affine.stride, analyses))
    return std::nullopt;
  return affine;
}

LoopFacts Examine(Loop& loop, Analyses& analyses) { return Examiner(loop, analyses).Run(); }

bool CannotAlias(const Access& one, const Access& other) {
  const Value* const a = one.object;
  const Value* const b = other.object;
  if (a == nullptr || b == nullptr || a == b) return false;
  return (isIdentifiedObject(a) && isIdentifiedObject(b)) ||
         (isIdentifiedFunctionLocal(a) && isa<Argument>(b)) ||
         (isIdentifiedFunctionLocal(b) && isa<Argument>(a));
}

bool MayBeFar(const Value* object) { return !isa_and_nonnull<AllocaInst, GlobalValue>(object); }

}  // namespace farmem::compiler
