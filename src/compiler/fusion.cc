#include "compiler/fusion.h"

#include <llvm/Analysis/IVDescriptors.h>
#include <llvm/Analysis/ValueTracking.h>
#include <llvm/IR/IntrinsicInst.h>

#include "compiler/thresholds.h"

namespace farmem::compiler {
namespace {

using namespace llvm;

// Where the block must go once the loop has run. The second loop's guard repeats the first's.
BasicBlock* CertainSuccessor(BasicBlock& block, const Loop& loop, Analyses& analyses) {
  const auto* const branch = dyn_cast<BranchInst>(block.getTerminator());
  if (branch == nullptr || branch->isUnconditional())
    return branch == nullptr ? nullptr : branch->getSuccessor(0);
  for (const DomTreeNode* node = analyses.dominators[loop.getHeader()]->getIDom(); node != nullptr;
       node = node->getIDom()) {
    const auto* const guard = dyn_cast<BranchInst>(node->getBlock()->getTerminator());
    if (guard == nullptr || guard->isUnconditional()) continue;
    for (const unsigned side : {0U, 1U}) {
      if (!analyses.dominators.dominates({node->getBlock(), guard->getSuccessor(side)},
                                         loop.getHeader()))
        continue;
      const std::optional<bool> taken =
          isImpliedCondition(guard->getCondition(), branch->getCondition(),
                             analyses.evolution.getDataLayout(), side == 0);
      if (taken) return branch->getSuccessor(*taken ? 0 : 1);
    }
  }
  return nullptr;
}

// The loop that is sure to run next, with nothing but arithmetic before it.
Loop* NextLoop(const Loop& loop, Analyses& analyses) {
  BasicBlock* block = loop.getExitBlock();
  for (size_t i = 0; i < kMostBlocksBetween; ++i) {
    if (block->getSinglePredecessor() == nullptr || any_of(*block, [](const Instruction& it) {
          return it.mayReadFromMemory() || it.mayHaveSideEffects();
        })) {
      return nullptr;
    }
    block = CertainSuccessor(*block, loop, analyses);
    if (block == nullptr) return nullptr;
    if (analyses.loops.isLoopHeader(block)) return analyses.loops.getLoopFor(block);
  }
  return nullptr;
}

// A rough guess. Fusing a loop that can be vectorised with one that cannot would slow it, so such a
// pair is left alone.
bool MayBeVectorised(Loop& loop, const LoopFacts& facts, Analyses& analyses) {
  return all_of(facts.accesses, [](const Access& it) { return it.address.has_value(); }) &&
         all_of(loop.getHeader()->phis(), [&](PHINode& carried) {
           InductionDescriptor induction;
           RecurrenceDescriptor reduction;
           return InductionDescriptor::isInductionPHI(&carried, &loop, &analyses.evolution,
                                                      induction) ||
                  (RecurrenceDescriptor::isReductionPHI(&carried, &loop, reduction) &&
                   !reduction.hasExactFPMath());
         });
}

// Whether the two can touch the same bytes only in the same iteration.
bool AliasOnlyWithinIteration(const Access& one, const Access& other) {
  if (!one.address || one.address != other.address) return false;
  const auto* const stride = dyn_cast<SCEVConstant>(one.address->stride);
  return stride != nullptr && stride->getAPInt().abs().uge(std::max(one.bytes, other.bytes));
}

bool CanInterleave(const LoopFacts& first, const LoopFacts& second) {
  if (second.refusal != nullptr || first.trips != second.trips || first.may_set_errno ||
      second.may_set_errno || first.accesses.size() + second.accesses.size() > kMostFusedAccesses) {
    return false;
  }
  bool shares = false;
  for (const Access& one : first.accesses) {
    for (const Access& other : second.accesses) {
      if ((one.writes || other.writes) && !CannotAlias(one, other) &&
          !AliasOnlyWithinIteration(one, other))
        return false;
      shares |= one.object == other.object && MayBeFar(one.object) && one.address &&
                other.address && one.address->stride == other.address->stride &&
                !one.address->stride->isZero();
    }
  }
  return shares;
}

// Lists what must move before `place` for the value to be known there. False if it cannot be.
bool Hoist(Value* value, Instruction* place, SetVector<Instruction*>& moved, Analyses& analyses) {
  auto* const step = dyn_cast<Instruction>(value);
  if (step == nullptr || moved.contains(step) || analyses.dominators.dominates(step, place))
    return true;
  if (step->mayReadFromMemory() || !isSafeToSpeculativelyExecute(step) ||
      !all_of(step->operands(), [&](Value* it) { return Hoist(it, place, moved, analyses); })) {
    return false;
  }
  moved.insert(step);
  return true;
}

bool Fuse(Loop& first, Loop& second, Analyses& analyses) {
  Instruction* const place = first.getLoopPreheader()->getTerminator();
  BasicBlock* const into = first.getHeader();
  BasicBlock* const from = second.getHeader();
  SetVector<Instruction*> moved;
  for (Instruction& step : *from) {
    for (Value* const operand : step.operands()) {
      if (second.isLoopInvariant(operand) && !Hoist(operand, place, moved, analyses)) return false;
    }
  }
  analyses.remarks.emit(OptimizationRemark(kPassName, "Fused", second.getStartLoc(), from)
                        << "fused with the loop before it");
  for (Instruction* const step : moved) step->moveBefore(place);
  BasicBlock* const exit = second.getExitBlock();
  BasicBlock* const preheader = second.getLoopPreheader();
  from->getTerminator()->eraseFromParent();
  for (Instruction& step : make_early_inc_range(*from)) {
    auto* const carried = dyn_cast<PHINode>(&step);
    if (isa<DbgInfoIntrinsic>(step)) {
      step.eraseFromParent();  // It may name a value that stays behind.
    } else if (carried == nullptr) {
      step.moveBefore(into->getTerminator());
    } else {
      carried->replaceIncomingBlockWith(from, into);
      carried->replaceIncomingBlockWith(preheader, place->getParent());
      carried->moveBefore(into->getFirstNonPHI());
    }
  }
  BranchInst::Create(exit, from);
  return true;  // NOLINT(clang-analyzer-cplusplus.NewDeleteLeaks): `from` owns the branch.
}

}  // namespace

bool FuseOnePair(Analyses& analyses) {
  for (Loop* const first : analyses.loops.getLoopsInPreorder()) {
    if (first->getNumBlocks() != 1) continue;
    const LoopFacts facts = Examine(*first, analyses);
    Loop* const second = facts.refusal == nullptr ? NextLoop(*first, analyses) : nullptr;
    if (second == nullptr || second->getNumBlocks() != 1) continue;
    const LoopFacts next = Examine(*second, analyses);
    if (CanInterleave(facts, next) &&
        MayBeVectorised(*first, facts, analyses) == MayBeVectorised(*second, next, analyses) &&
        Fuse(*first, *second, analyses)) {
      return true;
    }
  }
  return false;
}

}  // namespace farmem::compiler
