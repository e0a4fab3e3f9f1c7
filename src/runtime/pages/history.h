// What the policies remember of a page and of a chunk. This layer only stores it, starting from all
// zeros, and moves a page's part with the page.
#pragma once

#include "base/page_set.h"

namespace farmem {

// ReplacementPolicy's.
struct [[gnu::packed]] PageAge {
  uint16_t stamp;  // When a resident page may leave, or when any other one left.
  uint8_t heat;    // 0: it has never been evicted. 1: it did not come back soon.
};

struct ChunkHistory {
  // ReplacementPolicy's.
  PageSet hot;  // Resident, and kept for long.

  // FetchSizePolicy's. A round is one stay in RAM.
  PageSet last_written;
  int16_t sparse_rounds;  // In a row, with only the same part written. Negative after a failure.
  uint16_t misses;        // These three count only while it comes page by page.
  uint16_t last_miss;
  uint8_t misses_in_order;
  uint8_t full_rounds;    // How much longer it counts as written nearly all over.
  uint8_t first_touches;  // Next to a resident page, in this round.
  bool filled_on_guess;   // It was filled with zeros whole, because of one touch.
};

}  // namespace farmem
