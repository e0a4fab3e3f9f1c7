// What the client keeps in order to decrypt its pages, and to tell the latest version of each from
// a replayed one.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <utility>

#include "base/raw.h"
#include "transport/crypt/gcm.h"
#include "transport/slab_directory.h"

namespace farmem {

// Numbers the writes of a process family, from 1. With a page's place, it makes the page's nonce.
using WriteNumber = std::array<uint8_t, 6>;

struct PageTag {
  WriteNumber write;  // Zero if the page was never written.
  Gcm::Tag tag;
};
static_assert(sizeof(PageTag) == 18);

// The tags of one slab's pages. They are mapped directly, so they are never far, take RAM only as
// pages are written, and reach a forked child by copy-on-write.
class SlabTags {
 public:
  static std::shared_ptr<SlabTags> Make() {  // Null if the address space is used up.
    const PageRange range = raw::Map(kSlabPages * sizeof(PageTag));
    return range.empty() ? nullptr : std::make_shared<SlabTags>(range);
  }
  explicit SlabTags(PageRange range) : memory_(range) {}

  PageTag& operator[](size_t page) const {
    return reinterpret_cast<PageTag*>(memory_.range().pointer())[page];
  }

 private:
  raw::Mapping memory_;
};
using TagDirectory = SlabDirectory<std::shared_ptr<SlabTags>>;

// The key of a process and its descendants, and the count of their writes. They all share the
// count's memory, so no two of them ever take the same number.
class FamilyKey {
 public:
  // `shared` is a page of zeros, which this object unmaps.
  FamilyKey(const Gcm::Key& key, PageRange shared) : cipher_(key), shared_(shared) {}

  const Gcm& cipher() const { return cipher_; }

  // Nothing once the numbers are used up.
  std::optional<WriteNumber> NextWrite() const {
    auto& count = *reinterpret_cast<uint64_t*>(shared_.range().pointer());
    uint64_t next = std::atomic_ref(count).fetch_add(1, std::memory_order_relaxed) + 1;
    WriteNumber number;
    for (uint8_t& byte : number) byte = static_cast<uint8_t>(std::exchange(next, next >> 8));
    return next == 0 ? std::optional(number) : std::nullopt;
  }

 private:
  Gcm cipher_;
  raw::Mapping shared_;
};

}  // namespace farmem
