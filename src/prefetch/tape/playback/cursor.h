#pragma once

#include "base/bounded_vector.h"
#include "prefetch/tape/playback/thresholds.h"
#include "prefetch/tape/tape.h"

namespace farmem::playback {

// The place on one track of the thread that follows it, and the requests made ahead of that place.
class Cursor {
 public:
  struct Request {
    uint32_t entry;
    uint32_t cost;   // Against the look-ahead's length.
    Prefetch pages;  // Its marker is a key.
  };

  Cursor(uint32_t track, const Tape::Track& entries) : track_(track), entries_(&entries) {}

  uint32_t track() const { return track_; }
  const Tape::Track& entries() const { return *entries_; }
  // 0 if no thread follows the track.
  uint32_t thread() const { return thread_; }
  // The entry at which the thread was last seen.
  uint32_t at() const { return at_; }
  // The first entry that the look-ahead has not scanned.
  uint32_t scanned() const { return scanned_; }
  // The last gap that was entered. No thread joins before it.
  uint32_t floor() const { return floor_; }
  uint32_t unexplained_in_a_row() const { return unexplained_; }
  // Those that the thread has not reached yet.
  std::span<const Request> requests() const { return requests_; }
  bool IsActive(uint64_t now) const {
    return thread_ != 0 && unexplained_ < kUnexplainedToLeave && now - last_seen_ < kLongestIdle;
  }

  void Attach(uint32_t thread, uint32_t entry);
  void Detach() { thread_ = 0; }
  // Detaches the thread at the entry that follows a gap.
  void EnterGap(uint32_t entry);

  void NoteExplained(uint64_t now);
  // Returns whether the thread has just left a track that it seems to have joined by chance.
  bool NoteUnexplained();
  // Steps back to the entry if the thread keeps missing there, in order.
  void NoteMissBehind(uint32_t entry);
  // Moves to the entry that holds the accessed page, unless it is behind, or so far ahead that a
  // second access must confirm it. Returns whether it did.
  bool Advance(uint32_t entry, const Access& access);

  void AddRequest(const Request& request) { requests_.Push(request); }
  void MarkScanned() { ++scanned_; }
  // These two make the next look-ahead scan again from the thread's place.
  void ForgetRequests();
  // Returns whether there were any.
  bool ForgetRequestsIn(PageNo chunk);

 private:
  bool ConfirmMove(uint32_t entry, bool requested);
  template <typename Select>
  bool EraseRequests(Select select);

  uint32_t track_;
  const Tape::Track* entries_;
  uint32_t thread_ = 0;
  uint32_t at_ = 0;
  uint32_t scanned_ = 0;
  uint32_t floor_ = 0;
  uint32_t unexplained_ = 0;
  uint64_t keys_hit_ = 0;       // Since the thread joined the track.
  uint32_t misses_behind_ = 0;  // In order along the track, up to `last_behind_`.
  uint32_t last_behind_ = 0;
  uint64_t last_seen_ = 0;
  bool must_rescan_ = false;             // Something that was local when scanned may have left.
  std::optional<uint32_t> unconfirmed_;  // The last access's entry, if it was too far ahead.
  BoundedVector<Request, kMostRequests> requests_;
};

// A cursor for each track, of which a thread has at most one, and the clock by which they go idle.
class CursorTable {
 public:
  explicit CursorTable(const Tape& tape);

  // The clock counts the accesses of all threads.
  void Tick() { ++now_; }
  uint64_t now() const { return now_; }

  std::span<Cursor> all() { return cursors_; }
  std::span<const Cursor> all() const { return cursors_; }
  const Cursor& operator[](uint32_t track) const { return cursors_[track]; }
  bool IsActive(const Cursor& cursor) const { return cursor.IsActive(now_); }
  size_t CountActive() const;

  // Null if the thread follows no track.
  Cursor* Of(uint32_t thread);
  Cursor& Attach(uint32_t thread, uint32_t track, uint32_t entry);

 private:
  std::vector<Cursor> cursors_;
  uint64_t now_ = 0;
};

}  // namespace farmem::playback
