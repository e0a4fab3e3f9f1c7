#pragma once

#include "prefetch/tape/playback/working_set.h"

namespace farmem::playback {

// Finds the entry that an access stands for. It owns the candidate places of threads that are off
// the tape, and moves no cursor. `strided` says that the thread has lately taken wide strides,
// which fit any sweep over the same memory without following it.
class Locator {
 public:
  struct Place {
    uint32_t track = 0;
    uint32_t entry = 0;
  };

  Locator(const Resolver& resolver, const CursorTable& cursors, const WorkingSet& working_set)
      : resolver_(resolver), cursors_(cursors), working_set_(working_set) {}

  // Looks around the thread's own cursor.
  std::optional<uint32_t> FindNear(const Cursor& cursor, PageNo page, bool strided) const;
  // Looks on every track. Returns a place once enough of the thread's accesses have led to it.
  std::optional<Place> Search(const Access& access, bool strided);
  void ForgetCandidates(uint32_t thread);

 private:
  struct Candidate {
    uint32_t thread = 0;
    Place place;
    uint32_t matches = 0;
    uint64_t last_seen = 0;
  };

  std::optional<uint32_t> Nearest(const Cursor& cursor, PageNo page) const;
  bool AddMatch(Candidate& candidate, uint32_t entry, bool strided) const;
  bool CanPassUnseen(const Cursor& cursor, uint32_t from, uint32_t to) const;
  void AddCandidates(const Access& access);

  const Resolver& resolver_;
  const CursorTable& cursors_;
  const WorkingSet& working_set_;
  std::array<Candidate, kMostCandidates> candidates_{};
};

}  // namespace farmem::playback
