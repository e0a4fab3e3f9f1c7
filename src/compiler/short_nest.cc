#include "compiler/short_nest.h"

#include <llvm/IR/IRBuilder.h>
#include <llvm/Transforms/Utils/Cloning.h>
#include <llvm/Transforms/Utils/ScalarEvolutionExpander.h>

#include "compiler/thresholds.h"
#include "farmem/compiled.h"

namespace farmem::compiler {
namespace {

using namespace llvm;

bool IsWorthCopying(const Loop& outer, const Loop& inner) {
  if (outer.getSubLoops().size() != 1 || !outer.isLoopSimplifyForm() || !outer.isSafeToClone() ||
      outer.getHeader()->getParent()->hasOptSize()) {
    return false;
  }
  size_t rest = 0;
  for (const BasicBlock* const block : outer.blocks()) {
    if (inner.contains(block)) continue;
    for (const Instruction& instruction : block->instructionsWithoutDebug()) {
      // A call costs more than the test, and some may not be copied.
      if (isa<CallBase>(instruction) && !isa<IntrinsicInst>(instruction)) return false;
      if (instruction.getType()->isTokenTy() || ++rest > kMostOuterInstructions) return false;
    }
  }
  return true;
}

}  // namespace

std::optional<ShortNest> ShortNest::Around(Loop& inner, const LoopFacts& facts,
                                           Analyses& analyses) {
  Loop* const outer = inner.getParentLoop();
  if (outer == nullptr || isa<SCEVConstant>(facts.trips) || !IsWorthCopying(*outer, inner) ||
      !IsKnownBefore(*outer, facts.trips, analyses)) {
    return std::nullopt;
  }
  Instruction* const entry = outer->getLoopPreheader()->getTerminator();
  SCEVExpander expander(analyses.evolution, analyses.evolution.getDataLayout(), kPassName);
  Value* const trips = expander.expandCodeFor(facts.trips, facts.trips->getType(), entry);
  IRBuilder<> emit(entry);
  // Frozen, since the count of a loop that is never reached may be poison.
  return ShortNest(
      *outer, emit.CreateICmpULT(emit.CreateFreeze(trips), emit.getInt64(FARMEM_CC_LEAST_TRIPS)));
}

void ShortNest::Apply() const {
  BasicBlock* const header = outer_->getHeader();
  Instruction* const entry = outer_->getLoopPreheader()->getTerminator();
  ValueToValueMapTy copies;
  SmallVector<BasicBlock*> blocks;
  for (BasicBlock* const block : outer_->blocks()) {
    blocks.push_back(CloneBasicBlock(block, copies, ".short", header->getParent()));
    blocks.back()->moveBefore(header);
    copies[block] = blocks.back();
  }
  remapInstructionsInBlocks(blocks, copies);

  SmallVector<BasicBlock*> exits;
  outer_->getUniqueExitBlocks(exits);
  for (BasicBlock* const exit : exits) {
    for (PHINode& result : exit->phis()) {
      for (unsigned i = 0, count = result.getNumIncomingValues(); i < count; ++i) {
        Value* const copy = copies.lookup(result.getIncomingValue(i));
        result.addIncoming(copy == nullptr ? result.getIncomingValue(i) : copy,
                           cast<BasicBlock>(copies.lookup(result.getIncomingBlock(i))));
      }
    }
  }
  IRBuilder<>(entry).CreateCondBr(is_short_, cast<BasicBlock>(copies.lookup(header)), header);
  entry->eraseFromParent();
}

}  // namespace farmem::compiler
