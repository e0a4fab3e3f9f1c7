// The test before a hinted loop costs as much as a few iterations, and takes registers from the
// loop around it. Where that loop always repeats it equally often, the test moves outside both, and
// an unchanged copy of the two runs if the inner one is short.
#pragma once

#include <optional>

#include "compiler/accesses.h"

namespace farmem::compiler {

class ShortNest {
 public:
  // Computes the test before the outer loop, and leaves the analyses valid.
  static std::optional<ShortNest> Around(llvm::Loop& inner, const LoopFacts& facts,
                                         Analyses& analyses);

  // Once the function's loops are in LCSSA form again, and before any of them is rewritten.
  void Apply() const;

 private:
  ShortNest(llvm::Loop& outer, llvm::Value* is_short) : outer_(&outer), is_short_(is_short) {}

  llvm::Loop* outer_;
  llvm::Value* is_short_;
};

}  // namespace farmem::compiler
