#pragma once

#include <span>

#include "prefetch/tape/tape.h"

namespace farmem {

// Threads that each allocate a buffer of the same size race for its name, and may finish in another
// order than on the tape. This says which of the tape's names each of the run's stands for. Both
// are indices into the tape's names. Only the constructor allocates.
class Aliases {
 public:
  explicit Aliases(const Tape& tape);

  uint32_t OnTape(uint32_t name) const { return names_[name].on_tape; }
  uint32_t InRun(uint32_t name) const { return names_[name].in_run; }

  // The track's thread has touched `name`, and `next` are its coming entries. If only another track
  // has that allocation, and `next` has one of the same size that only this track has, the two swap
  // names. Returns whether they did.
  bool Swap(uint32_t name, uint32_t track, std::span<const Tape::Entry> next);

 private:
  static constexpr uint32_t kUnused = UINT32_MAX;
  static constexpr uint32_t kShared = kUnused - 1;

  struct Name {
    uint64_t bytes;
    uint32_t on_tape;
    uint32_t in_run;
    uint32_t track = kUnused;  // The only one that has it, or kShared.
  };

  std::vector<Name> names_;
};

}  // namespace farmem
