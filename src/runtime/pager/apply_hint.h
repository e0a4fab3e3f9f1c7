// What a program may say about its future. None waits, and all do nothing for unmanaged memory.
#pragma once

#include "runtime/pager/pager.h"

namespace farmem {

// Prefetching asks for the far pages of the range, up to half a budget of them. Evicting has the
// range leave now, even if the budget has room for it. Flushing has its changed pages written, and
// leaves them where they are. Following is the PointerPrefetcher's.
void ApplyHint(Pager& pager, const Hint& hint) FARMEM_LOCKED;

inline void ApplyHint(Pager& pager, Hint::Kind kind, PageRange range) FARMEM_UNLOCKED {
  const Pager::Lock lock(pager);
  if (!range.empty()) ApplyHint(pager, Hint::For(kind, range));
}

}  // namespace farmem
