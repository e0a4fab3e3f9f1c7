#include "prefetch/references/memory.h"

namespace farmem {
namespace {

// An object's first bytes may reach into the next page.
constexpr uint64_t kObjectBytes = 64;

}  // namespace

ResidentMemory::Outcome ObjectWindow::Read(uintptr_t object, ResidentMemory& memory) {
  bytes = {};
  const size_t skipped = kBytesBefore - std::min(kBytesBefore, object % kPageSize);
  const uintptr_t first = object - kBytesBefore + skipped;
  const size_t count = std::min(kBytes - skipped, kPageSize - first % kPageSize);
  return memory.Read(first, std::span(bytes).subspan(skipped, count));
}

std::span<Reference> FarReferences::In(const PageCopy& words, PageNo page, const Encoding& encoding,
                                       ResidentMemory& memory) {
  const uint64_t bytes = encoding.base == 0 ? kObjectBytes : 1;
  size_t count = 0;
  for (size_t at = encoding.phase; at < kPageSize; at += encoding.step) {
    const uintptr_t address = encoding.Decode(&words[at]);
    const PageNo first = PageAt(address);
    const PageNo last = PageAt(address + bytes - 1);
    if (first == PageNo()) continue;
    const uintptr_t source = page.address() + at;
    references_[count++] = {.page = first, .source = source, .object = address};
    if (last != first) references_[count++] = {.page = last, .source = source, .object = address};
  }
  const std::span all = std::span(references_).first(count);
  return all.first(memory.KeepFar(all));
}

}  // namespace farmem
