#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "base/units.h"

namespace farmem {

struct Hint {
  enum class Kind : uint8_t {
    kPrefetch = 1,
    kPrefetchToRead,  // Will never be written.
    kPrefetchToWrite,
    kPopulate,  // Untouched chunks come too.
    kEvict,
    kFlush,
    kFollow
  };

  static Hint For(Kind kind, PageRange range) {
    return {kind, range.first.address(), range.pages()};
  }
  PageRange range() const { return PageRange::Of(PageNo(address / kPageSize), argument); }

  Kind kind;
  uintptr_t address;  // Below 2^56.
  uint64_t argument;  // Pages, or for kFollow a bit for each word that is a pointer.
};

// Carries hints from the program's threads to the prefetch thread. Pushing takes no lock and never
// waits, so it needs no gate.
class HintRing {
 public:
  static constexpr size_t kCapacity = 4096;

  // Returns false if it is full.
  bool Push(const Hint& hint) {
    uint64_t at = pushed_.load(std::memory_order_relaxed);
    do {
      if (at >= popped_.load(std::memory_order_acquire) + kCapacity) return false;
    } while (!pushed_.compare_exchange_weak(at, at + 1, std::memory_order_relaxed));
    Cell& cell = cells_[at % kCapacity];
    cell.argument = hint.argument;
    cell.head.store(hint.address << 8 | static_cast<uint8_t>(hint.kind), std::memory_order_release);
    return true;
  }

  // For one thread.
  std::optional<Hint> Pop() {
    const uint64_t at = popped_.load(std::memory_order_relaxed);
    Cell& cell = cells_[at % kCapacity];
    const uint64_t head = cell.head.load(std::memory_order_acquire);
    if (head == 0) return std::nullopt;
    const Hint hint{static_cast<Hint::Kind>(head & 0xFF), head >> 8, cell.argument};
    cell.head.store(0, std::memory_order_relaxed);
    popped_.store(at + 1, std::memory_order_release);
    return hint;
  }

 private:
  struct Cell {
    std::atomic<uint64_t> head;  // 0 until the hint is whole.
    uint64_t argument;
  };

  std::atomic<uint64_t> pushed_ = 0;
  std::array<Cell, kCapacity> cells_{};
  std::atomic<uint64_t> popped_ = 0;
};

}  // namespace farmem
