#include "runtime/tiers/line_cache.h"

#include <cstring>

namespace farmem {
namespace {

constexpr size_t kLine = LineCache::kLineBytes;

uint64_t LineKey(Slot slot, size_t offset) {
  return (static_cast<uint64_t>(slot) * kPageSize + offset) / kLine + 1;
}

uint64_t MaskOf(const LineCache::Part& part) {
  return ~uint64_t{0} >> (kLine - part.bytes) << part.offset % kLine;
}

void CopyMasked(std::byte* to, const std::byte* from, uint64_t mask) {
  if (mask == ~uint64_t{0}) return void(std::memcpy(to, from, kLine));
  for (; mask != 0; mask &= mask - 1) to[std::countr_zero(mask)] = from[std::countr_zero(mask)];
}

}  // namespace

// The version is odd while one lives.
class LineCache::Change {
 public:
  explicit Change(LineCache& cache) : cache_(cache) { ++cache_.version_; }
  Change(const Change&) = delete;
  Change& operator=(const Change&) = delete;
  ~Change() { ++cache_.version_; }

 private:
  LineCache& cache_;
};

bool LineCache::Reserve(size_t most_bytes) {
  if (lines_ != nullptr) return true;
  const size_t sets = most_bytes / (kWays * sizeof(Line));
  const PageRange range = raw::Map(sets * kWays * sizeof(Line));
  if (range.empty()) return false;
  memory_.emplace(range);
  sets_ = sets;
  lines_ = reinterpret_cast<Line*>(range.pointer());
  return true;
}

std::span<LineCache::Line> LineCache::SetOf(Slot slot, size_t offset) const {
  const uint64_t spread = static_cast<uint64_t>(slot) * 0x9E3779B97F4A7C15 >> 32;
  return {lines_ + (spread + offset / kLine) % sets_ * kWays, kWays};
}

LineCache::Line* LineCache::Find(Slot slot, size_t offset) const {
  for (Line& line : SetOf(slot, offset)) {
    if (line.key == LineKey(slot, offset)) return &line;
  }
  return nullptr;
}

LineCache::Line* LineCache::FindOrMake(Slot slot, size_t offset) {
  if (Line* const line = Find(slot, offset)) return line;
  const std::span<Line> set = SetOf(slot, offset);
  Line* victim = nullptr;
  ++next_victim_;
  for (size_t way = 0; way < kWays; ++way) {
    Line& line = set[(next_victim_ + way) % kWays];
    if (line.key == 0 || (victim == nullptr && line.patched == 0)) victim = &line;
  }
  if (victim != nullptr) *victim = {LineKey(slot, offset), 0, 0, {}, {}};
  return victim;
}

bool LineCache::Read(Part part, std::byte* to) const {
  const Line* const line = Find(part.slot, part.offset);
  if (line == nullptr || (MaskOf(part) & ~line->valid) != 0) return false;
  std::memcpy(to, &line->bytes[part.offset % kLine], part.bytes);
  return true;
}

void LineCache::Fill(Slot slot, size_t offset, const std::byte* from) {
  const Change change(*this);
  if (Line* const line = FindOrMake(slot, offset)) {
    CopyMasked(line->bytes.data(), from, ~std::exchange(line->valid, ~uint64_t{0}));
  }
}

std::optional<PageNo> LineCache::Patch(Part part, PageNo page, const std::byte* from) {
  const Change change(*this);
  Line* const line = FindOrMake(part.slot, part.offset);
  if (line == nullptr) return SetOf(part.slot, part.offset)[next_victim_ % kWays].page;
  std::memcpy(&line->bytes[part.offset % kLine], from, part.bytes);
  line->valid |= MaskOf(part);
  line->patched |= MaskOf(part);
  line->page = page;
  return std::nullopt;
}

void LineCache::Apply(Slot slot, std::byte* page) const {
  for (size_t offset = 0; offset < kPageSize; offset += kLine) {
    if (const Line* const line = Find(slot, offset)) {
      CopyMasked(page + offset, line->bytes.data(), line->patched);
    }
  }
}

void LineCache::Drop(Slot slot) {
  const Change change(*this);
  for (size_t offset = 0; offset < kPageSize; offset += kLine) {
    if (Line* const line = Find(slot, offset)) line->key = 0;
  }
}

}  // namespace farmem
