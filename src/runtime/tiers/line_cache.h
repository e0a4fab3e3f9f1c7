// Small lines of far pages, so that a few bytes can be read or written without their page.
//
// Lines exist only while their page is not resident: whoever installs a page first applies its
// patches, and then drops its lines. They go by the page's slot, which stays the same while it is
// far, even if its address changes. Guarded by the pager's lock, except for Read.
#pragma once

#include <atomic>
#include <span>

#include "base/raw.h"
#include "runtime/tiers/slots.h"

namespace farmem {

class LineCache {
 public:
  static constexpr size_t kLineBytes = 64;

  // Some bytes of one line.
  struct Part {
    Slot slot;
    size_t offset;  // In the page.
    size_t bytes;
  };

  // Takes at most that much memory, once. Returns false if there is none.
  bool Reserve(size_t most_bytes);
  size_t pages() const { return memory_ ? memory_->range().pages() : 0; }

  // Needs no lock, but the bytes count only if `version` was even and is still the same.
  bool Read(Part part, std::byte* to) const;
  uint64_t version() const { return version_.load(std::memory_order_acquire); }

  // Takes a whole line from the store, beneath any patch. May decline.
  void Fill(Slot slot, size_t offset, const std::byte* from);
  // If only patches could make room, it changes nothing and returns a page to bring in.
  std::optional<PageNo> Patch(Part part, PageNo page, const std::byte* from);

  void Apply(Slot slot, std::byte* page) const;
  void Drop(Slot slot);

 private:
  static constexpr size_t kWays = 4;

  struct Line {
    uint64_t key;    // 0 if unused.
    uint64_t valid;  // A bit for each byte.
    uint64_t patched;
    PageNo page;  // Where it was when it was patched.
    std::array<std::byte, kLineBytes> bytes;
  };
  class Change;

  std::span<Line> SetOf(Slot slot, size_t offset) const;
  Line* Find(Slot slot, size_t offset) const;
  Line* FindOrMake(Slot slot, size_t offset);

  std::optional<raw::Mapping> memory_;
  Line* lines_ = nullptr;
  size_t sets_ = 0;
  size_t next_victim_ = 0;
  std::atomic<uint64_t> version_ = 0;
};

}  // namespace farmem
