// The Redis store's limits and timeouts, each with its reason.
#pragma once

#include "base/units.h"

namespace farmem::redis {

// Sizes.

// The most addresses that a process learns in its life. Their table is fixed, so that queues never
// allocate.
inline constexpr size_t kMaxNodes = 2048;
// Bounds the memory that a server can make us use for a reply, and so its strings and arrays.
inline constexpr size_t kLongestReply = 16 * kMiB;
// A queue's fixed pool of requests. Each is the part of a transfer that lies in one key.
inline constexpr size_t kParts = 256;
// Redis buffers every reply whole, and that counts towards its maxmemory.
inline constexpr size_t kPagesInFlight = 2 * kChunkPages;
// Bounds the commands that are in memory at once when many slabs are renewed or deleted, and how
// many miss their renewal when one node fails.
inline constexpr size_t kSlabsAtOnce = 32;
// A probe checks a sample of the slabs for loss, so that its cost does not grow with them.
inline constexpr size_t kSlabsProbed = 64;

// Allocation.

// A server at its maxmemory refuses even writes to slabs that it has, so leave room for its
// buffers.
inline constexpr size_t kHeadroom = 16 * kMiB;
// A server is nearly full when less than its maxmemory divided by this is left beyond that.
inline constexpr size_t kNearlyFullDivisor = 8;
// Random names may keep missing a node that has few slots, so the draws are bounded.
inline constexpr size_t kDrawsPerOwner = 64;

// Leases.

// Renewing this often lets a few renewals fail before a key expires. After a failure the next try
// comes sooner.
inline constexpr int kRenewalsPerLease = 4;
inline constexpr int kRetriesPerLease = 16;
// An exiting program may still need its pages, so they are not deleted. They get this lease, and it
// is renewed for as long as the process lasts.
inline constexpr Duration kExitLease = std::chrono::seconds(5);
// This is short, because pipelines may be waiting for the renewer to find a slot's new owner.
inline constexpr Duration kRenewerTimeout = std::chrono::seconds(1);
// Bounds how often the slots' owners are fetched while requests keep failing.
inline constexpr Duration kSlotRefreshPause = std::chrono::milliseconds(50);

// Retries.

// For calls that can do without an answer: an undeleted key expires, and a silent node is checked
// later.
inline constexpr Duration kBriefTimeout = std::chrono::seconds(1);
// This many tries go at once: enough for a stale connection, then MOVED, then ASK. Further ones
// wait for the delay, so as not to flood a cluster that is failing over.
inline constexpr uint32_t kPromptTries = 3;
inline constexpr Duration kRetryDelay = std::chrono::milliseconds(20);
// A connection may be silent for a quarter of the timeout, within these bounds, before it is
// replaced. That leaves time for further tries.
inline constexpr Duration kLeastSilence = std::chrono::milliseconds(500);
inline constexpr Duration kMostSilence = std::chrono::seconds(2);
// A pipeline with requests in flight wakes after an eighth of its timeout, within these bounds, to
// look for silent connections.
inline constexpr Duration kLeastSleep = std::chrono::milliseconds(1);
inline constexpr Duration kMostSleep = std::chrono::milliseconds(250);

}  // namespace farmem::redis
