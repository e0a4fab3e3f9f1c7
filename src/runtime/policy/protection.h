#pragma once

#include <cstddef>

#include "runtime/policy/credit.h"

namespace farmem {

// Decides whether single pages come in write-protected. Evicting such a page is nearly free, but a
// write to it costs a second fault.
class ProtectionPolicy {
 public:
  bool pays() const { return credit_.good(); }
  // For a page that a thread waits to read.
  bool ProtectsRead() {
    if (!pays() && ++unprotected_ % kSampleEvery != 0) return false;
    OnProtected(1);
    return true;
  }
  void OnProtected(size_t pages) { credit_.Add(static_cast<int>(pages)); }
  void OnWriteFault() { credit_.Add(-kCleanPerWritten); }

 private:
  // It pays while fewer than one protected page in this many is written. Otherwise it is sampled.
  static constexpr int kCleanPerWritten = 4;
  static constexpr size_t kSampleEvery = 32;

  Credit<256> credit_;
  size_t unprotected_ = 0;
};

}  // namespace farmem
