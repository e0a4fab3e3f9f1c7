// The sizes and times of sharing a budget.
#pragma once

#include "base/units.h"

namespace farmem {

// A process that pages always gets this much: its buffers, and a few chunks.
inline constexpr size_t kLeastGrant = 8 * kMiB;
// A process that takes in pages is offered this much more, or a quarter of what it holds.
inline constexpr size_t kLeastGrowth = 24 * kMiB;
// The others keep about the room that their reclaimer wants free, or they would shrink for ever.
inline constexpr size_t kMostHeadroom = 24 * kMiB;
// One part in this many of the budget is kept for what grows between two surveys.
inline constexpr size_t kBudgetPerReserve = 32;
// Evicting a page that a fork shares frees nothing, and writing to it takes a new one. So the job
// grows within its grants, and more is kept, up to what two processes fetch between two surveys.
inline constexpr size_t kSharedPerReserve = 4;
inline constexpr size_t kMostReserveForSharing = 16 * kMiB;

// Large processes start paging once the job has mapped this share of its budget. A job that follows
// its cgroup starts sooner, since another may be filling the same room.
inline constexpr double kTightShare = 7.0 / 8;
inline constexpr double kTightShareWhenFollowing = 1.0 / 2;
// A process is large, and gets a thread, above one part in this many of the budget. That is at
// least kMinLocalBytes, and at most the size below.
inline constexpr size_t kBudgetPerSmallProcess = 16;
inline constexpr size_t kLargestSmallProcess = 64 * kMiB;

// How often a process looks at the job while it takes in pages, and at least.
inline constexpr Duration kBusyPeriod = std::chrono::milliseconds(20);
inline constexpr Duration kIdlePeriod = std::chrono::milliseconds(200);
// In between, it looks before memory that fills at this rate could use up what is free.
inline constexpr size_t kFillBytesPerMillisecond = 2 * kMiB;
// A process that has been silent for this long is stopped, or runs a program without farmem.
inline constexpr Duration kSilence = std::chrono::seconds(1);
// Surveys take at most one part in this many of a core, unless that makes them rarer than
// kIdlePeriod. So does counting shared pages, which walks page tables.
inline constexpr int kPausePerWork = 20;
// Memory that cannot be paged must exceed the budget for this long to get a warning.
inline constexpr Duration kLastingShortage = std::chrono::milliseconds(500);

// An idle process has lost half its weight after this long.
inline constexpr Duration kWeightHalfLife = std::chrono::milliseconds(200);
// A process that only waits for pages weighs this much more than one that never does.
inline constexpr double kWeightOfWaiting = 3;
// A prefetched page makes no one wait, but takes about this long to bring in.
inline constexpr Duration kTimePerFetchedPage = std::chrono::microseconds(1);

// Stalls are judged over this long. Dropping clean page cache stays well below the share.
inline constexpr Duration kStallWindow = std::chrono::milliseconds(500);
inline constexpr double kHarmfulStallShare = 0.2;

}  // namespace farmem
