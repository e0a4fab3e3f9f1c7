// What the policies remember of a page and of a chunk. This layer only stores it, starting from all
// zeros, and moves a page's part with the page.
#pragma once

#include "base/page_set.h"

namespace farmem {

// ReplacementPolicy's.
class [[gnu::packed]] PageAge {
 public:
  enum class Origin : uint8_t {
    kNone,    // It has never been here, or the program is done with it.
    kSingle,  // It came for a fault of its own.
    kBulk,    // It came with others.
    kPassed,  // The same, and a stream has since used it and gone on.
  };
  static constexpr unsigned kHeats = 8;
  static constexpr unsigned kAges = 8;

  PageAge() = default;
  PageAge(uint32_t stamp, Origin origin, unsigned heat, unsigned age = 0)
      : stamp_(static_cast<uint16_t>(stamp)),
        class_(
            static_cast<uint8_t>((static_cast<unsigned>(origin) * kHeats + heat) * kAges + age)) {}

  // From when it came or was passed, or if it is not resident, from when it left.
  uint32_t TicksUntil(uint32_t now) const { return static_cast<uint16_t>(now - stamp_); }
  Origin origin() const { return Origin(class_ / kAges / kHeats); }
  // How soon it has been coming back.
  unsigned heat() const { return class_ / kAges % kHeats; }
  // The class of the age at which it left.
  unsigned age() const { return class_ % kAges; }
  bool operator==(const PageAge&) const = default;

 private:
  uint16_t stamp_;
  uint8_t class_;
};

// Neighbours that travel together are alike, so work is done once for each run of them.
template <typename AgeOf, typename Visit>
void ForEachRunOfOneAge(const PageSet& pages, AgeOf age_of, Visit visit) {
  pages.ForEachRun([&](PageSet::Run all) {
    for (PageSet::Run run{all.first, all.first}; run.end < all.end; run.first = run.end) {
      const PageAge page = age_of(run.first);
      while (++run.end < all.end && age_of(run.end) == page) continue;
      visit(page, run);
    }
  });
}

// CompressionPolicy's.
struct CompressionHistory {
  uint8_t size;     // What the last pages shrank to.
  uint8_t untried;  // It counts round.
};

struct ChunkHistory {
  CompressionHistory compression;

  // ReplacementPolicy's.
  PageSet hot;  // Resident, and came back very soon, or is kept for a loop.
  uint32_t last_departure;

  // FetchSizePolicy's. A round is one stay in RAM.
  float excess_misses;  // Beyond those that the RAM for its far pages would save elsewhere.
  float rent_so_far;    // What it would have saved since there were none.
  uint32_t last_missed_at;
  uint8_t bounces;  // How often in a row it came whole again soon after it left.
  PageSet last_written;
  int16_t sparse_rounds;  // In a row, with only the same part written. Negative after a failure.
  uint16_t misses;        // These three count only while it comes page by page.
  uint16_t last_miss;
  uint8_t misses_in_order;
  uint8_t full_rounds;   // How much longer it counts as written nearly all over.
  bool filled_on_guess;  // It was filled with zeros whole, because of one touch.
};

}  // namespace farmem
