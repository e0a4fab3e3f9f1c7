// What the reader and the writer agree on. After the header, one zstd frame with a checksum holds
// records, each a tag and its fields, all as LEB128 numbers.
#pragma once

#define ZSTD_STATIC_LINKING_ONLY
#include <zstd.h>

#include <array>
#include <cstdint>
#include <new>

namespace farmem::tape_format {

struct Header {
  std::array<char, 8> magic{'F', 'A', 'R', 'M', 'T', 'A', 'P', 'E'};
  uint32_t version = 0;
};

enum Tag : uint64_t {
  kEnd = 0,      // Entries in all; 1 if cut short.
  kProgram = 1,  // Window in pages; length of the name; its bytes.
  kName = 2,     // Bytes; nth. Names are numbered in order.
  kTrack = 3,    // The track of the entries that follow. Tracks appear in order.
  // The next tags are entries of `tag - kTrack` pages: the name; the offset, as a zigzag difference
  // from that name's last.
  kWindow = 516,  // The window, in chunks, for the entries that follow.
};

// zstd's window is 1 MiB, which bounds the memory that reading any file takes.
inline constexpr int kWindowLog = 20;

// The reader and the writer hold this much of the stream at a time.
inline constexpr size_t kBufferBytes = size_t{64} << 10;

// malloc may be the program's own, and far.
inline constexpr ZSTD_customMem kAllocator{[](void*, size_t bytes) { return operator new(bytes); },
                                           [](void*, void* block) { operator delete(block); },
                                           nullptr};

}  // namespace farmem::tape_format
