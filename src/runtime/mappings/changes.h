// Brings the ledger in line with the changes that the program has made to its mappings without
// calling the runtime. Until then their chunks are fenced. For the reclaimer, without the lock.
#pragma once

#include "runtime/pager/pager.h"
#include "uffd/mover.h"

namespace farmem {

// Applies the queued changes that no worker is in the way of. Returns whether there was any.
bool ApplyChanges(Pager& pager, const Mover& mover);

// Tells the ledger of the pages in a range that has just become paged.
void AdoptPresentPages(Pager& pager, const Inspector& inspector, PageRange range);

}  // namespace farmem
