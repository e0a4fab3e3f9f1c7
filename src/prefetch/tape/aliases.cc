#include "prefetch/tape/aliases.h"

namespace farmem {

Aliases::Aliases(const Tape& tape) {
  names_.reserve(tape.names.size());
  for (uint32_t i = 0; i < tape.names.size(); ++i) names_.push_back({tape.names[i].bytes, i, i});
  for (uint32_t track = 0; track < tape.tracks.size(); ++track) {
    for (const Tape::Entry& entry : tape.tracks[track]) {
      uint32_t& sole = names_[entry.name].track;
      sole = sole == kUnused || sole == track ? track : kShared;
    }
  }
}

bool Aliases::Swap(uint32_t name, uint32_t track, std::span<const Tape::Entry> next) {
  Name& theirs = names_[name];
  if (theirs.track == track || theirs.track >= kShared) return false;
  const auto due = std::ranges::find_if(next, [&](const Tape::Entry& entry) {
    return names_[entry.name].track == track && names_[entry.name].bytes == theirs.bytes;
  });
  if (due == next.end()) return false;
  Name& ours = names_[due->name];
  std::swap(names_[ours.in_run].on_tape, names_[theirs.in_run].on_tape);
  std::swap(ours.in_run, theirs.in_run);
  return true;
}

}  // namespace farmem
