// What a loop does to memory.
#pragma once

#include <llvm/Analysis/LoopInfo.h>
#include <llvm/Analysis/OptimizationRemarkEmitter.h>
#include <llvm/Analysis/ScalarEvolutionExpressions.h>
#include <llvm/Analysis/TargetLibraryInfo.h>
#include <llvm/IR/Dominators.h>

#include <vector>

namespace farmem::compiler {

inline constexpr const char* kPassName = "farmem";

// One function's analyses. A change to its blocks makes them stale.
struct Analyses {
  Analyses(llvm::Function& function, llvm::FunctionAnalysisManager& manager);

  llvm::LoopInfo& loops;
  llvm::DominatorTree& dominators;
  llvm::ScalarEvolution& evolution;
  llvm::TargetLibraryInfo& library;
  llvm::OptimizationRemarkEmitter& remarks;
};

// A value that is `first + iteration * stride`.
struct Affine {
  const llvm::SCEV* first;
  const llvm::SCEV* stride;

  bool operator==(const Affine&) const = default;
};

// Also for a value that never changes. Both parts can be computed before the loop.
std::optional<Affine> AffineIn(const llvm::Loop& loop, llvm::Value* value, Analyses& analyses);

struct Access {
  llvm::Instruction* instruction;
  llvm::Value* pointer;
  llvm::Value* object;  // What it points into, or null if that may change in the loop.
  uint64_t bytes;
  bool writes;
  bool always;  // In every iteration.
  std::optional<Affine> address;
};

struct LoopFacts {
  // Why the loop must be left alone. Otherwise, once begun, it runs `trips` iterations to their
  // end.
  const char* refusal = nullptr;
  const llvm::SCEV* trips = nullptr;  // 64 bits.
  std::vector<Access> accesses;
  bool may_set_errno = false;
};

LoopFacts Examine(llvm::Loop& loop, Analyses& analyses);

// Whether two accesses never touch the same bytes, in any iterations. Types are not trusted for
// this: many programs break the aliasing rules, and get away with it.
bool CannotAlias(const Access& one, const Access& other);

// Stacks and globals are never far.
bool MayBeFar(const llvm::Value* object);

// Whether the value can be computed in the loop's preheader.
bool IsKnownBefore(const llvm::Loop& loop, const llvm::SCEV* value, Analyses& analyses);

}  // namespace farmem::compiler
