#include "prefetch/tape/index.h"

#include <array>

namespace farmem {

TapeIndex::TapeIndex(const Tape& tape)
    : blocks_(tape.names.size()), first_uses_(tape.names.size()) {
  for (uint32_t i = 0; i < tape.names.size(); ++i) names_.emplace(tape.names[i], i);
  size_t total = 0;
  for (const Tape::Track& track : tape.tracks) total += track.size();
  entries_.reserve(total);
  for (uint32_t track = 0; track < tape.tracks.size(); ++track) Add(track, tape.tracks[track]);
}

void TapeIndex::Add(uint32_t track, const Tape::Track& entries) {
  std::vector<std::array<uint32_t, 3>> sorted;
  sorted.reserve(entries.size());
  for (uint32_t i = 0; i < entries.size(); ++i) {
    sorted.push_back({entries[i].name, BlockOf(entries[i].lowest()), i});
    if (!first_uses_[entries[i].name]) first_uses_[entries[i].name].emplace(track, i);
  }
  std::ranges::sort(sorted);
  for (const auto& [name, block, entry] : sorted) {
    const uint64_t key = KeyOf(track, block);
    std::vector<Block>& blocks = blocks_[name];
    if (blocks.empty() || blocks.back().key != key)
      blocks.push_back({key, static_cast<uint32_t>(entries_.size()), 0});
    ++blocks.back().count;
    entries_.push_back(entry);
  }
}

std::optional<uint32_t> TapeIndex::NameIndex(AllocationName name) const {
  const auto it = names_.find(name);
  return it == names_.end() ? std::nullopt : std::optional(it->second);
}

}  // namespace farmem
