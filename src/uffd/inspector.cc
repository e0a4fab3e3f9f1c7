#include "uffd/inspector.h"

#include <sys/sysinfo.h>
#include <sys/uio.h>

#include "base/proc.h"
#include "base/raw.h"
#include "uffd/abi.h"
#include "uffd/thresholds.h"

namespace farmem {
namespace {

abi::PagemapScan ScanOf(PageRange range, abi::PagemapRegion* regions, size_t count) {
  abi::PagemapScan scan{};
  scan.size = sizeof scan;
  scan.start = range.first.address();
  scan.end = range.end.address();
  scan.regions = reinterpret_cast<uintptr_t>(regions);
  scan.region_count = count;
  return scan;
}

// Visits the runs of the first `count` entries that pass the test.
template <typename Entries, typename Test>
void ForEachRunOf(const Entries& entries, size_t count, PageNo first, Test test,
                  absl::FunctionRef<void(PageRange)> visit) {
  for (size_t i = 0; i < count; ++i) {
    const size_t start = i;
    while (i < count && test(entries[i])) ++i;
    if (i > start) visit({first + start, first + i});
  }
}

bool IsSwapEmpty() {
  struct sysinfo machine {};
  return raw::Syscall(SYS_sysinfo, &machine) == 0 && machine.freeswap == machine.totalswap;
}

bool ForEachInRam(PageRange range, absl::FunctionRef<void(PageRange)> visit) {
  std::array<unsigned char, uffd::kMincoreBatch> in_ram{};
  while (!range.empty()) {
    const size_t count = std::min(range.pages(), in_ram.size());
    if (raw::Syscall(SYS_mincore, range.pointer(), count * kPageSize, in_ram.data()) != 0)
      return false;
    ForEachRunOf(
        in_ram, count, range.first, [](unsigned char it) { return (it & 1) != 0; }, visit);
    range.first = range.first + count;
  }
  return true;
}

}  // namespace

// /proc/self stops working when the main thread ends.
Fd Inspector::OpenPagemap() { return OpenInProc("thread-self/pagemap"); }

Inspector::Inspector(Fd pagemap)
    : pagemap_(pagemap.valid() ? std::move(pagemap) : OpenPagemap()),
      memory_(OpenInProc("thread-self/mem")) {}

bool Inspector::Scan(PageRange range, absl::FunctionRef<void(PageRange)> visit) const {
  std::array<abi::PagemapRegion, uffd::kScanBatch> regions{};
  while (!range.empty()) {
    abi::PagemapScan scan = ScanOf(range, regions.data(), regions.size());
    scan.any_of = abi::kPageIsPresent | abi::kPageIsSwapped;
    const long count = raw::Syscall(SYS_ioctl, pagemap_.get(), abi::kIoctlPagemapScan, &scan);
    if (count < 0) return false;
    for (size_t i = 0; i < static_cast<size_t>(count); ++i) {
      visit({PageNo(regions[i].start / kPageSize), PageNo(regions[i].end / kPageSize)});
    }
    range.first = PageNo(scan.walk_end / kPageSize);
  }
  return true;
}

bool Inspector::ForEachWith(uint64_t bits, PageRange range,
                            absl::FunctionRef<void(PageRange)> visit) const {
  std::array<uint64_t, uffd::kPagemapBatch> entries{};
  while (!range.empty()) {
    const size_t count = std::min(range.pages(), entries.size());
    const long bytes = raw::Syscall(SYS_pread64, pagemap_.get(), entries.data(),
                                    count * sizeof(uint64_t), range.first.number() * 8);
    if (bytes != static_cast<long>(count * sizeof(uint64_t))) return false;
    ForEachRunOf(
        entries, count, range.first, [bits](uint64_t it) { return (it & bits) != 0; }, visit);
    range.first = range.first + count;
  }
  return true;
}

bool Inspector::ForEachPresent(PageRange range, absl::FunctionRef<void(PageRange)> visit) const {
  if (Scan(range, visit) || ForEachWith(abi::kEntryPresent | abi::kEntrySwapped, range, visit))
    return true;
  return IsSwapEmpty() && ForEachInRam(range, visit) && IsSwapEmpty();
}

bool Inspector::ForEachProtected(PageRange range, absl::FunctionRef<void(PageRange)> visit) const {
  return ForEachWith(abi::kEntryWriteProtected, range, visit);
}

void Inspector::ForEachGuard(PageRange range, absl::FunctionRef<void(PageRange)> visit) const {
  ForEachWith(abi::kEntryGuard, range, visit);
}

bool Inspector::IsHuge(PageNo chunk) const {
  abi::PagemapRegion region{};
  abi::PagemapScan scan = ScanOf(PageRange::ChunkOf(chunk), &region, 1);
  scan.required = abi::kPageIsHuge;
  return raw::Syscall(SYS_ioctl, pagemap_.get(), abi::kIoctlPagemapScan, &scan) == 1;
}

bool Inspector::IsSharedHuge(PageNo chunk) const {
  uint64_t entry = 0;
  raw::Syscall(SYS_pread64, pagemap_.get(), &entry, sizeof entry, chunk.number() * sizeof entry);
  return (entry & (abi::kEntryPresent | abi::kEntryExclusive)) == abi::kEntryPresent &&
         IsHuge(chunk);
}

size_t Inspector::Read(PageRange from, std::byte* to) const {
  long bytes = 0;
  if (memory_.valid()) {
    bytes = raw::Syscall(SYS_pread64, memory_.get(), to, from.bytes(), from.pointer());
  } else {
    // A process that cannot be dumped cannot open its own memory. This call would wait for a
    // missing page, and needs the pages to be readable.
    const iovec local{to, CountInRam(from) * kPageSize};
    const iovec remote{from.pointer(), local.iov_len};
    bytes = raw::Syscall(SYS_process_vm_readv, gettid(), &local, 1, &remote, 1, 0);
  }
  return bytes > 0 ? static_cast<size_t>(bytes) / kPageSize : 0;
}

size_t Inspector::CountInRam(PageRange range) {
  std::array<unsigned char, kChunkPages> in_ram{};
  if (raw::Syscall(SYS_mincore, range.pointer(), range.bytes(), in_ram.data()) != 0) return 0;
  size_t count = 0;
  while (count < range.pages() && (in_ram[count] & 1) != 0) ++count;
  return count;
}

}  // namespace farmem
