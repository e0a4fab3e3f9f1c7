// 3PO's prefetcher, as a policy.
//
// Each thread follows a track of the tape, which it claims by making the same accesses. Key pages
// are fetched but left unmapped, and each hit on one tells where the thread is and asks for the
// next batch. 3PO filters a trace beforehand, by simulating one budget. This asks what is really
// local instead, so one tape serves every budget, and copes with pages that another thread fetched.
#pragma once

#include <absl/functional/function_ref.h>

#include "base/bounded_vector.h"
#include "prefetch/per_thread.h"
#include "prefetch/policy.h"
#include "prefetch/tape/aliases.h"
#include "prefetch/tape/gaps.h"
#include "prefetch/tape/index.h"
#include "prefetch/tape/standing.h"
#include "prefetch/tape/trail.h"

namespace farmem {

class TapePlayer final : public PrefetchPolicy, public Forecast {
 public:
  // `fallback` gets the accesses that the tape does not explain. The references outlive the player.
  TapePlayer(Tape tape, const Allocations& allocations, const Residency& residency,
             size_t local_pages, std::unique_ptr<PrefetchPolicy> fallback);

  void OnAccess(const Access& access, PrefetchList& out) override;
  void OnFirstTouch(const Access& access, size_t pages, PrefetchList& out) override;
  Forecast* forecast() override { return this; }

  // Belady's rule: what the tape needs last leaves first.
  bool RanksVictims() const override;
  uint64_t Rank(PageNo chunk) const override;
  PageSet Needed(PageNo chunk) const override;
  bool NeedsPartOf(PageNo chunk) const {
    const PageSet needed = Needed(chunk);
    return !needed.empty() && !needed.full();
  }
  void OnVictim(PageNo chunk, uint64_t rank) override;

  const std::string& program() const { return tape_.program; }
  // The misses and hits that the tape did and did not explain.
  uint64_t explained() const { return explained_; }
  uint64_t unexplained() const { return unexplained_; }

 private:
  static constexpr int64_t kChunk = kChunkPages;
  static constexpr size_t kMostAsked = PrefetchList::kCapacity - 16;
  // An access this many entries beyond those looked at still counts as being on the tape.
  static constexpr uint32_t kSlack = 48;
  static constexpr uint32_t kHorizon = 512;  // Entries further on count as distant.
  static constexpr uint32_t kStrikesToLeave = 64;
  static constexpr size_t kLongestSearch = 1024;  // Bounds the time that a look-up takes.

  enum class Among { kAll, kSinglePages };

  struct Asked {
    uint32_t entry;
    uint32_t cost;
    Prefetch pages;  // Its marker is a key.
  };
  struct Cursor {
    uint32_t thread = 0;        // 0: no thread has claimed the track.
    uint32_t at = 0;            // The entry last seen.
    uint32_t scanned = 0;       // The first entry not yet looked at.
    Trail recent{kChunkPages};  // The entries that may still be in use.
    // The same for single pages, which a recording keeps for longer than the chunks between them.
    Trail lingering{kChunkPages / 8};
    uint32_t floor = 0;          // The last gap that was entered. No thread rejoins before it.
    uint32_t strikes = 0;        // Unexplained accesses in a row.
    uint64_t keys_hit = 0;       // Since the thread came onto the track.
    uint32_t misses_behind = 0;  // In a row along the track, up to `last_behind`.
    uint32_t last_behind = 0;
    uint64_t last_seen = 0;
    bool stale = false;               // Something that was looked at may have left.
    std::optional<uint32_t> doubted;  // Where the last access put it, too far on to be believed.
    BoundedVector<Asked, kMostAsked> asked;  // Not yet reached.
  };
  // A dense stretch that was missed. It counts as an entry at the place where that happened.
  struct Mistake {
    PageNo chunk;
    uint32_t track = 0;
    uint32_t at = 0;

    bool operator==(const Mistake&) const = default;
  };
  // Where a thread that is off the tape may be.
  struct Guess {
    uint32_t thread = 0;
    uint32_t track = 0;
    uint32_t at = 0;
    uint32_t matches = 0;
    uint64_t last_seen = 0;
  };

  // player_place.cc
  void Judge(const Access& access);
  bool IsStuck() const;
  void SetAside(uint32_t thread);
  void Release(uint32_t thread);
  bool Explain(const Access& access, PrefetchList& out);
  void TradeNames(uint32_t track, PageNo page);
  std::optional<uint32_t> Locate(uint32_t track, PageNo page);
  bool IsPassable(uint32_t track, uint32_t from, uint32_t to) const;
  bool Strengthen(Guess& guess, uint32_t entry);
  bool Rejoin(const Access& access, PrefetchList& out);

  // player.cc
  static bool Believe(Cursor& cursor, uint32_t entry, bool asked);
  static void StepBack(Cursor& cursor, uint32_t entry);
  void MoveTo(uint32_t track, uint32_t entry, const Access& access, PrefetchList& out);
  void Refill(uint32_t track, PageNo page, PrefetchList& out);
  void MoveTrails(uint32_t track);
  void LookAhead(uint32_t track, PageNo current, PrefetchList& out);
  void Squeeze();
  static void Unask(Cursor& cursor, absl::FunctionRef<bool(const Asked&)> select);

  BoundedVector<Prefetch, 2> Resolve(const Tape::Entry& entry) const;
  size_t CountMissing(Prefetch pages) const;
  // Visits each active track with each allocation of the tape's that lies in the chunk.
  void ForEachTrackIn(
      PageNo chunk,
      absl::FunctionRef<void(uint32_t track, uint32_t name, PageNo base)> visit) const;
  std::optional<uint32_t> NameOf(const Allocations::Allocation* allocation) const;
  std::optional<uint32_t> Find(uint32_t track, PageNo page, uint32_t first, uint32_t end,
                               Among among = Among::kAll) const;
  uint32_t NextGap(uint32_t track) const;
  bool IsActive(const Cursor& cursor) const;
  std::optional<uint32_t> AgeOfMistake(PageNo chunk) const;
  bool Lingers(const Tape::Entry& entry) const;
  PageSet NeededIn(uint32_t track, uint32_t name, PageNo base, PageNo chunk) const;
  uint64_t RankIn(uint32_t track, uint32_t name, int64_t offset) const;

  const TapeGaps gaps_;
  const Tape tape_;
  const TapeIndex index_;
  Aliases aliases_;
  const Allocations& allocations_;
  const Residency& residency_;
  size_t local_pages_;
  std::unique_ptr<PrefetchPolicy> fallback_;
  std::vector<Cursor> cursors_;  // By track.
  PerThread<Standing> standings_;
  std::array<Guess, 64> guesses_{};
  std::array<PageNo, 64> surprises_{};  // The chunks of the last unexplained accesses.
  std::array<Mistake, 32> mistakes_{};
  uint64_t mistake_count_ = 0;
  size_t longest_look_ahead_;  // Shrinks while what is asked for pushes out what is needed.
  size_t lingering_pages_;     // Shrinks while the single pages that may be in use do not fit.
  // The unexplained misses until the tape no longer ranks: a minor thread may be all that is on it.
  uint32_t credit_ = 0;
  uint64_t clock_ = 0;
  uint64_t strides_linger_until_ = 0;
  uint64_t explained_ = 0;
  uint64_t unexplained_ = 0;
};

}  // namespace farmem
