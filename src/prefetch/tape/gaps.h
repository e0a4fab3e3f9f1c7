// Where a recording needed about the whole of a run's budget, its entries reflect its own
// evictions more than the program's order, so the run is better off without them.
#pragma once

#include "prefetch/tape/tape.h"

namespace farmem {

// For each track, and in order: the entries before which something was cut out. The last may be
// the track's end.
using TapeGaps = std::vector<std::vector<uint32_t>>;

TapeGaps CutOutThrashing(Tape& tape, size_t local_pages);

}  // namespace farmem
