// The thresholds of a tape's playback. A distance along a track is in entries. Time is in accesses.
#pragma once

#include "prefetch/policy.h"

namespace farmem::playback {

// Finding a thread's place.

// Hits on mapped pages are invisible, so a thread may pass this many entries between two accesses
// and still count as following its track.
inline constexpr uint32_t kSlack = 48;
// Entries further ahead than this are not needed soon, and would take up room for too long.
inline constexpr uint32_t kHorizon = 512;
// The entries examined in one block of the index. It bounds the time that a look-up takes.
inline constexpr size_t kLongestSearch = 1024;
// This many accesses that follow one another on a track put a thread there.
inline constexpr uint32_t kMatchesToJoin = 3;
// Short runs of matches arise by chance, so going back, or leaving a place that still fits, takes
// more of them.
inline constexpr uint32_t kMatchesToJump = 6;
// A thread that passed this many far entries would have missed on them, so it did not go that way.
// An entry is far if more than this share of its pages is.
inline constexpr int kFarEntriesToRefute = 2;
inline constexpr size_t kFarEntryPercent = 75;
// The candidate places kept for all threads, and the most that one access adds. They bound the time
// that an access off the tape takes.
inline constexpr size_t kMostCandidates = 64;
inline constexpr size_t kMostNewCandidates = 8;
// This many misses in order behind a cursor show that it has overtaken its thread.
inline constexpr uint32_t kMissesToStepBack = 12;

// Leaving the tape.

// After this many unexplained accesses in a row, a thread with a wide stride that touches a dense
// stretch behind its cursor is taken to be crossing it, and not using it.
inline constexpr uint32_t kUnexplainedToCross = 16;
// After this many in a row, its cursor is no longer active.
inline constexpr uint32_t kUnexplainedToLeave = 64;
// A thread that has hit fewer keys than this may have come onto its track by chance.
inline constexpr uint64_t kKeysToConfirm = kMatchesToJump;
// A thread that makes no access while others make this many may have ended.
inline constexpr uint64_t kLongestIdle = 4096;
// A thread counts as strided for this many of its accesses after the fallback saw a wide stride.
inline constexpr uint32_t kStridedFor = 48;
// A thread that misses one chunk this often at one place is making no progress on the tape.
inline constexpr int kChunkMissesToSuspend = 6;
// A thread's explained accesses are assessed in rounds. Mostly misses suspend the tape for it, and
// few reset the backoff.
inline constexpr uint32_t kBackoffRound = 256;
inline constexpr uint32_t kMissesToSuspend = kBackoffRound * 2 / 3;
inline constexpr uint32_t kMissesToReset = kBackoffRound / 4;
// Each suspension is longer, so that a tape that never helps is tried ever less often.
inline constexpr uint64_t kFirstSuspension = 1024;
inline constexpr uint64_t kSuspensionGrowth = 4;

// Looking ahead. Lengths and costs are in pages of whole chunks.

// Fetching a single page takes as long as this many pages of a whole chunk.
inline constexpr size_t kSinglePageCost = 6;
// For each thread. Pages that are fetched ahead take room from those in use.
inline constexpr size_t kLongestLookAhead = 16 * kChunkPages;
// All threads together may use this share of the budget, or, if that is more, this share of what a
// grown window leaves of it.
inline constexpr size_t kLookAheadPercent = 25;
inline constexpr size_t kSpareLookAheadPercent = 75;
// The length loses this share whenever it has pushed out something needed, and regains this much at
// each step along the tape.
inline constexpr size_t kLookAheadShrinkPercent = 25;
inline constexpr size_t kLookAheadRegrowth = kChunkPages / 4;
// The keys in one length, so that later batches are on their way while the first is used.
inline constexpr size_t kBatchesAhead = 3;
// Without a key the thread cannot be seen, so the search for one may go this many lengths ahead.
inline constexpr size_t kLengthsWithoutKey = 2;
// The entries scanned at one access. It bounds the time that the access takes.
inline constexpr uint32_t kLongestScan = 16384;
// A cursor's outstanding requests. One answer holds them all, and a few others.
inline constexpr size_t kMostRequests = PrefetchList::kCapacity - 16;
// A request costs at least its part of a length, so that a length runs out before the list does.
inline constexpr size_t kRequestsInLength = kMostRequests - kSlack;

// Estimating what is in use.

// The single pages that count as in use fill at most this many eighths of the budget. Their limit
// loses one part in so many whenever some are evicted, and regains these pages at each step.
inline constexpr size_t kRetainedEighths = 7;
inline constexpr size_t kRetainedShrinkDivisor = 16;
inline constexpr size_t kRetainedRegrowth = 4;
// What a dense stretch counts for against that limit. A recording keeps single pages for longer
// than the chunks between them.
inline constexpr size_t kRetainedDensePages = kChunkPages / 8;
// Evicting around a stride's pages is slow, so they are retained only for this long after a miss.
inline constexpr uint64_t kRetainStridesFor = 4 * kLongestIdle;
// The latest whole-chunk misses, and the chunks of the latest unexplained accesses. Every rank
// searches both lists, so they are short.
inline constexpr size_t kChunkMissesKept = 32;
inline constexpr size_t kUnexplainedChunksKept = 64;

// Ranking victims.

// The tape ranks victims while it has credit. A hit on a key earns the misses that it stands for,
// at least a chunk's worth of single pages, and an unexplained miss spends one. The cap lets the
// usual order return soon when only a minor thread is still on the tape.
inline constexpr uint32_t kCreditForKey = kChunkPages / kSinglePageCost;
inline constexpr uint32_t kMostCredit = 4 * kCreditForKey;
// A chunk whose next entry is within this share of a window from its last was probably in use all
// along. It ages this many times more slowly than others.
inline constexpr uint64_t kQuickReturnPercent = 150;
inline constexpr uint32_t kQuickReturnAgeDivisor = 8;

}  // namespace farmem::playback
