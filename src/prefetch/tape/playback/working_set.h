#pragma once

#include "prefetch/tape/playback/cursor.h"
#include "prefetch/tape/playback/recent_entries.h"
#include "prefetch/tape/playback/resolver.h"

namespace farmem::playback {

// Estimates which pages the threads are still using. A tape says nothing of reuse within its
// window, so these are the entries just behind each cursor, and the chunks that were just missed.
// Single pages are retained beyond the window, as far as the budget allows.
class WorkingSet {
 public:
  WorkingSet(const Resolver& resolver, const CursorTable& cursors, size_t local_pages);

  // The oldest entry that the recording's window still held at the cursor.
  uint32_t WindowStart(const Cursor& cursor) const {
    return tracks_[cursor.track()].window.first();
  }
  // The oldest entry whose single pages are retained.
  uint32_t RetainedStart(const Cursor& cursor) const {
    return tracks_[cursor.track()].retained.first();
  }
  // Whether entries of this kind are retained at present.
  bool Retains(const Tape::Entry& entry) const {
    return !entry.dense() && (entry.stride == 1 || cursors_.now() < retain_strides_until_);
  }
  // The pages of the chunk that are in use, or have been requested.
  PageSet Needed(PageNo chunk) const;
  bool NeedsPartOf(PageNo chunk) const;
  // The entries passed since the chunk was missed, if that was within the window.
  std::optional<uint32_t> AgeOfChunkMiss(PageNo chunk) const;
  // Whether one chunk keeps being fetched while its thread gets no further.
  bool KeepsMissingOneChunk() const;

  void OnAdvance(const Cursor& cursor);
  // The access is to a dense stretch, and its chunk had to be requested on demand.
  void OnChunkMiss(const Cursor& cursor, const Access& access);
  void ForgetChunkMisses() { chunk_misses_ = {}; }
  // If the page that missed is a retained one, requests the others of its chunk. They have left too
  // early as well, and the tape will not name them again.
  void RefetchAround(const Cursor& cursor, PageNo page, PrefetchList& out);
  // A chunk that was in use has been evicted.
  void OnEvicted(PageNo chunk);
  void Resize(size_t local_pages);

 private:
  struct Track {
    RecentEntries window{kChunkPages};
    RecentEntries retained{kRetainedDensePages};
  };
  // It counts as an entry for the chunk at the place where it happened.
  struct ChunkMiss {
    PageNo chunk;
    uint32_t track = 0;
    uint32_t at = 0;

    bool operator==(const ChunkMiss&) const = default;
  };

  void MoveTo(const Cursor& cursor);
  PageSet NeededBy(const Cursor& cursor, uint32_t name, PageNo base, PageNo chunk) const;

  const Resolver& resolver_;
  const CursorTable& cursors_;
  size_t local_pages_;
  size_t retained_pages_;  // For each track. It shrinks while they do not fit.
  uint64_t retain_strides_until_ = 0;
  std::vector<Track> tracks_;
  std::array<ChunkMiss, kChunkMissesKept> chunk_misses_{};  // A ring.
  uint64_t chunk_miss_count_ = 0;
};

}  // namespace farmem::playback
