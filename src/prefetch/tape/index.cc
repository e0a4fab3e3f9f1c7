#include "prefetch/tape/index.h"

namespace farmem {

TapeIndex::TapeIndex(const Tape& tape) : first_uses_(tape.names.size()) {
  for (uint32_t i = 0; i < tape.names.size(); ++i) names_.emplace(tape.names[i], i);
  size_t entries = 0;
  for (const Tape::Track& track : tape.tracks) entries += track.size();
  uses_.reserve(entries);
  for (uint32_t track = 0; track < tape.tracks.size(); ++track) {
    for (uint32_t i = 0; i < tape.tracks[track].size(); ++i) {
      const Tape::Entry& entry = tape.tracks[track][i];
      uses_.push_back({entry.name, BlockOf(entry.lowest()), track, i});
      if (!first_uses_[entry.name]) first_uses_[entry.name].emplace(track, i);
    }
  }
  std::ranges::sort(uses_, {}, &Use::Key);
}

std::optional<uint32_t> TapeIndex::NameIndex(AllocationName name) const {
  const auto it = names_.find(name);
  return it == names_.end() ? std::nullopt : std::optional(it->second);
}

}  // namespace farmem
