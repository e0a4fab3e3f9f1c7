#pragma once

#include <absl/functional/function_ref.h>

#include "base/fd.h"
#include "base/units.h"

namespace farmem {

// Looks at this process's memory without ever faulting on it. Thread-safe.
class Inspector {
 public:
  // `pagemap` is what OpenPagemap gave earlier in this address space, if anything.
  explicit Inspector(Fd pagemap = {});
  // A process that cannot be dumped cannot open it.
  static Fd OpenPagemap();

  // Visits the runs of pages that hold something, in RAM or in the kernel's swap. Returns false
  // if there is no way to tell: without /proc, on a machine that has pages in swap.
  bool ForEachPresent(PageRange range, absl::FunctionRef<void(PageRange)> visit) const;
  bool ForEachProtected(PageRange range, absl::FunctionRef<void(PageRange)> visit) const;
  // Visits the runs of guard pages. Linux 6.15 is the first to show them.
  void ForEachGuard(PageRange range, absl::FunctionRef<void(PageRange)> visit) const;

  // Whether one huge page maps the chunk. Always false before Linux 6.7.
  bool IsHuge(PageNo chunk) const;

  // Whether one huge page maps the chunk, and another process maps it too. Nothing can have pinned
  // such a page: a fork copies pinned pages at once, and pinning unshares a page first.
  bool IsSharedHuge(PageNo chunk) const;

  // Copies pages whatever their protection, up to the first that is missing. Returns their count.
  size_t Read(PageRange from, std::byte* to) const;

  // How many pages at the start of the range, which lies in one chunk, are in RAM.
  static size_t CountInRam(PageRange range);

 private:
  bool Scan(PageRange range, absl::FunctionRef<void(PageRange)> visit) const;
  bool ForEachWith(uint64_t bits, PageRange range, absl::FunctionRef<void(PageRange)> visit) const;

  Fd pagemap_;
  Fd memory_;
};

}  // namespace farmem
