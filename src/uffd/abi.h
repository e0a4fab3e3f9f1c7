// The parts of the kernel's interface that are newer than Debian 12's headers.
#pragma once

#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#include <cstdint>

namespace farmem::abi {

// Linux 6.8.
inline constexpr uint64_t kFeatureMove = uint64_t{1} << 16;
struct Move {
  uint64_t destination;
  uint64_t source;
  uint64_t length;
  uint64_t mode;
  int64_t moved;
};
inline constexpr unsigned long kIoctlMove = _IOWR(UFFDIO, 0x05, Move);

// Linux 6.6.
struct Poison {
  uffdio_range range;
  uint64_t mode;
  int64_t updated;
};
inline constexpr unsigned long kIoctlPoison = _IOWR(UFFDIO, 0x08, Poison);

// Linux 6.7, on /proc/self/pagemap.
struct PagemapScan {
  uint64_t size, flags, start, end, walk_end, regions, region_count, max_pages;
  uint64_t inverted, required, any_of, returned;
};
struct PagemapRegion {
  uint64_t start, end, categories;
};
inline constexpr uint64_t kPageIsPresent = 1 << 3;
inline constexpr uint64_t kPageIsSwapped = 1 << 4;
inline constexpr uint64_t kPageIsHuge = 1 << 6;
inline constexpr unsigned long kIoctlPagemapScan = _IOWR('f', 16, PagemapScan);

// The bits of an entry of /proc/self/pagemap, which no header has.
inline constexpr uint64_t kEntryExclusive = uint64_t{1} << 56;
inline constexpr uint64_t kEntryWriteProtected = uint64_t{1} << 57;
inline constexpr uint64_t kEntryGuard = uint64_t{1} << 58;
inline constexpr uint64_t kEntrySwapped = uint64_t{1} << 62;
inline constexpr uint64_t kEntryPresent = uint64_t{1} << 63;

// Linux 6.1, 5.18 and 6.13.
inline constexpr int kMadviseCollapse = 25;
inline constexpr int kMadviseDontNeedLocked = 24;
inline constexpr int kMadviseGuardInstall = 102;
inline constexpr int kMadviseGuardRemove = 103;

}  // namespace farmem::abi
