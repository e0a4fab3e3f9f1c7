// Large blocks of the heap are mappings of their own, as glibc's are. They take no more address
// space than they need, give it back when they are freed, and grow without being copied.
#pragma once

#include "base/units.h"

namespace farmem::large_blocks {

// jemalloc would give the memory of a freed block of this size back at once too.
inline constexpr size_t kSmallest = 8 * kMiB;

// For the libraries' constructors.
void NoteLimits();

// Zeros, or null.
void* Allocate(size_t bytes, size_t alignment);
// These return 0, false or null if it is not such a block.
size_t SizeOf(void* block);
bool Free(void* block);
// Also null, with the block as it was, if the kernel refuses.
void* Resize(void* block, size_t bytes);

}  // namespace farmem::large_blocks
