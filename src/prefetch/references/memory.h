// How the prefetchers of this folder see the program's memory, which may change at any time.
#pragma once

#include <cstring>

#include "prefetch/policy.h"

namespace farmem {

// A page that something in memory refers to.
struct Reference {
  PageNo page;
  uintptr_t source;   // The place in an array from which it is reached.
  uint8_t field = 0;  // The last field on the way from there, or 0 for none.
  bool marker = false;
  uintptr_t object = 0;  // Where the reference points. That may be in the page before.
};

class ResidentMemory {
 public:
  enum class Outcome { kRead, kFar, kUnreadable };

  virtual ~ResidentMemory() = default;
  // For bytes of one page. It never faults. A far page may be on its way.
  virtual Outcome Read(uintptr_t address, std::span<std::byte> to) = 0;
  // Moves those that are far, and not on their way, to the front. Returns how many they are.
  virtual size_t KeepFar(std::span<Reference> references) = 0;
  // The first resident page from there on.
  virtual std::optional<PageNo> NextResident(PageNo from) = 0;
};

using PageCopy = std::array<std::byte, kPageSize>;

inline PageNo PageAt(uintptr_t address) { return PageNo(address / kPageSize); }

// How a word stands for an address: a pointer, a JVM's compressed reference, or an index.
struct Encoding {
  uintptr_t base = 0;
  uint32_t scale = 1;
  uint8_t width = 8;  // Of a word. A 64-bit index is taken for its lower half.
  uint8_t step = 8;   // The words that count are this far apart, from `phase` on.
  uint8_t phase = 0;

  static Encoding Compressed(uint32_t scale) { return {0, scale, 4, 4, 0}; }

  // 0 for a null reference.
  uintptr_t Decode(const std::byte* word) const {
    uint64_t value = 0;
    width == 8 ? std::memcpy(&value, word, 8) : std::memcpy(&value, word, 4);
    return base + value * scale;
  }
  // Of the references in the objects that these lead to.
  Encoding OfFields() const { return base == 0 ? *this : Encoding(); }
  bool operator==(const Encoding&) const = default;
};

// A copy of the bytes around an object.
struct ObjectWindow {
  // An interpreter may keep an object's attributes just before it.
  static constexpr size_t kBytesBefore = 32;
  static constexpr size_t kBytes = 128;

  // Whether an access lies in the window of the object there.
  static bool Covers(uintptr_t object, uintptr_t address) {
    return address - object + kBytesBefore < kBytes;
  }
  // What lies beyond the object's own page is left as zeros.
  ResidentMemory::Outcome Read(uintptr_t object, ResidentMemory& memory);

  std::array<std::byte, kBytes> bytes;
};

// Lists the far pages that the words of a page refer to, in the order in which they stand.
class FarReferences {
 public:
  std::span<Reference> In(const PageCopy& words, PageNo page, const Encoding& encoding,
                          ResidentMemory& memory);

 private:
  std::array<Reference, 2 * kPageSize / 4> references_{};
};

}  // namespace farmem
