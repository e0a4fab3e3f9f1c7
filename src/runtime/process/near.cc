#include "runtime/process/near.h"

#include <bit>
#include <new>

#include "base/generation.h"
#include "base/log.h"
#include "base/raw.h"

namespace farmem {
namespace {

// Blocks are powers of two. Each has a header just below the address that is handed out.
struct alignas(std::max_align_t) Header {
  uint32_t start;  // As an offset in the arena.
  uint32_t order;
  uint32_t arena;
};
// Freed blocks this large give their memory back.
constexpr uint32_t kLargeOrder = 17;

uint64_t Replacing(uint64_t top, uint32_t block) { return ((top >> 32) + 1) << 32 | block; }

const Header& HeaderOf(const void* block) { return static_cast<const Header*>(block)[-1]; }

// A range of offsets, cut into segments that double in size and are mapped when they are needed.
class Arena {
 public:
  // Enough for the slots of 16 TiB of far memory.
  static constexpr size_t kBytes = 2 * kGiB;

  uintptr_t Address(size_t offset) const {
    return bases_[SegmentOf(offset)] + (offset - StartOf(SegmentOf(offset)));
  }

  bool MapSegmentOf(size_t offset) {
    const size_t segment = SegmentOf(offset);
    uintptr_t base = bases_[segment];
    if (base != 0) return true;
    // Without MAP_NORESERVE, so that it is never taken for the program's.
    const PageRange range = raw::Map(BytesOf(segment), kPageSize, 0);
    if (range.empty()) return false;
    raw::Advise(range, MADV_NOHUGEPAGE);
    if (!bases_[segment].compare_exchange_strong(base, range.first.address())) raw::Unmap(range);
    return true;
  }

  bool Owns(uintptr_t address) const {
    for (size_t segment = 0; segment < kSegments; ++segment) {
      const uintptr_t base = bases_[segment].load(std::memory_order_relaxed);
      if (base != 0 && address - base < BytesOf(segment)) return true;
    }
    return false;
  }

  // Returns 0 if there is no room.
  size_t Take(uint32_t order) {
    std::atomic<uint64_t>& stack = free_blocks_[order];
    for (uint64_t top = stack; static_cast<uint32_t>(top) != 0;) {
      if (stack.compare_exchange_weak(top, Replacing(top, Link(static_cast<uint32_t>(top)))))
        return static_cast<uint32_t>(top);
    }
    const size_t bytes = size_t{1} << order;
    for (size_t used = used_;;) {
      size_t start = std::max(used, sizeof(Header));
      while (start < kBytes && start + bytes > StartOf(SegmentOf(start) + 1))
        start = StartOf(SegmentOf(start) + 1);
      if (start >= kBytes || !MapSegmentOf(start)) return 0;
      if (used_.compare_exchange_weak(used, start + bytes)) return start;
    }
  }

  void Put(uint32_t start, uint32_t order) {
    std::atomic<uint64_t>& stack = free_blocks_[order];
    uint64_t top = stack;
    do {
      Link(start) = static_cast<uint32_t>(top);
    } while (!stack.compare_exchange_weak(top, Replacing(top, start)));
  }

  void Clear() {
    for (size_t segment = 0; segment < kSegments; ++segment) {
      if (const uintptr_t base = bases_[segment]) raw::Syscall(SYS_munmap, base, BytesOf(segment));
    }
    std::construct_at(this);
  }

 private:
  static constexpr size_t kFirst = NearHeap::kFirstSegmentBytes;
  static constexpr size_t kSegments = std::bit_width(kBytes / kFirst);

  static size_t SegmentOf(size_t offset) { return std::bit_width(offset / kFirst); }
  static size_t StartOf(size_t segment) { return segment == 0 ? 0 : kFirst << (segment - 1); }
  static size_t BytesOf(size_t segment) { return StartOf(segment + 1) - StartOf(segment); }
  std::atomic_ref<uint32_t> Link(uint32_t block) const {
    return std::atomic_ref(*reinterpret_cast<uint32_t*>(Address(block)));
  }

  std::array<std::atomic<uintptr_t>, kSegments> bases_{};
  // A stack for each order: a count of changes, against ABA, above the top's offset.
  std::array<std::atomic<uint64_t>, 33> free_blocks_{};
  std::atomic<size_t> used_ = 0;
};

// The first lasts. The generations take turns with the other two.
constinit std::array<Arena, 3> near_arenas{};
constinit uint32_t generation = 1;

uint32_t OtherGeneration() { return 3 - generation; }

void* AllocateIn(uint32_t index, size_t bytes, size_t alignment) {
  if (bytes > Arena::kBytes || alignment > Arena::kBytes) return nullptr;
  alignment = std::max(alignment, sizeof(Header));
  const auto order =
      static_cast<uint32_t>(std::bit_width(std::max<size_t>(bytes, 1) + alignment - 1));
  const size_t start = near_arenas[index].Take(order);
  if (start == 0) return nullptr;
  auto* const block = reinterpret_cast<Header*>(
      RoundUp(near_arenas[index].Address(start) + sizeof(Header), alignment));
  block[-1] = {static_cast<uint32_t>(start), order, index};
  return block;
}

}  // namespace

void* NearHeap::Allocate(size_t bytes, size_t alignment) {
  void* const block = AllocateIn(0, bytes, alignment);
  if (block == nullptr) return nullptr;
  if (HeaderOf(block).start >= kFirstSegmentBytes) {
    has_more_segments_ = true;
  } else {
    first_segment_.store(near_arenas[0].Address(0), std::memory_order_relaxed);
  }
  return block;
}

bool NearHeap::OwnsSlowly(const void* block) {
  return near_arenas[0].Owns(reinterpret_cast<uintptr_t>(block));
}

void NearHeap::Free(void* block) {
  const Header header = HeaderOf(block);
  if (header.order >= kLargeOrder) {
    const PageRange all = PageRange::Covering(block, UsableSize(block));
    raw::Advise({all.first + 1, all.end + -1}, MADV_DONTNEED);
  }
  near_arenas[header.arena].Put(header.start, header.order);
}

size_t NearHeap::UsableSize(const void* block) {
  const Header& header = HeaderOf(block);
  return near_arenas[header.arena].Address(header.start) + (size_t{1} << header.order) -
         reinterpret_cast<uintptr_t>(block);
}

bool NearHeap::PrepareNextGeneration() { return near_arenas[OtherGeneration()].MapSegmentOf(0); }

void NearHeap::BeginGeneration() { generation = OtherGeneration(); }

void NearHeap::FreeLastGeneration() { near_arenas[OtherGeneration()].Clear(); }

void DieForLackOfRoom() {
  DieWith("there is no address space left for farmem's own tables; raise ulimit -v or -d");
}

}  // namespace farmem

// These are not exported, so they serve only the runtime and its own copy of libstdc++.

void* operator new(size_t bytes, std::align_val_t alignment) {
  void* const block = farmem::AllocateIn(farmem::allocates_for_generation ? farmem::generation : 0,
                                         bytes, static_cast<size_t>(alignment));
  if (block == nullptr) farmem::DieForLackOfRoom();
  return block;
}
void* operator new(size_t bytes) { return operator new (bytes, std::align_val_t{1}); }

void operator delete(void* block) noexcept {
  if (block != nullptr) farmem::NearHeap::Free(block);
}
void operator delete(void* block, size_t) noexcept { operator delete(block); }
void operator delete(void* block, std::align_val_t) noexcept { operator delete(block); }
void operator delete(void* block, size_t, std::align_val_t) noexcept { operator delete(block); }
