// The cluster's limits and timeouts, each with its reason.
#pragma once

#include "base/units.h"

namespace farmem::cluster {

// Sizes.

// One copy survives the loss of a store, at the price of twice the room.
inline constexpr size_t kDefaultReplicas = 2;
// Bounds the fixed tables of members and sessions.
inline constexpr size_t kMaxMembers = 64;
// A session that failed stays open until its copies have been replaced, so a member needs room for
// older sessions beside the current one.
inline constexpr size_t kSessionsPerMember = 4;
inline constexpr size_t kMaxSessions = kMaxMembers * kSessionsPerMember;
// Bounds the threads that a cluster adds to a process: those of members and the spare ones
// together.
inline constexpr size_t kMostMemberThreads = 72;
// For each member whose store needs a thread: one for its session, and one for a session that
// replaces it.
inline constexpr size_t kSparesPerMember = 2;
// A probe of a silent member blocks its thread, so several can be under way.
inline constexpr size_t kMostProbers = 4;
// Bounds the stack that reaping a link takes, and how long it holds the lock.
inline constexpr size_t kCompletionsAtOnce = 64;

// Finding a member that is down. These trade a quick switch to another copy against false alarms.

// A member that has been quiet this long with work in flight is probed. Threads that wait for a
// member also look this often.
inline constexpr Duration kQuietPeriod = std::chrono::milliseconds(10);
// A member that does not answer a probe in this time is down.
inline constexpr Duration kProbeTimeout = std::chrono::milliseconds(500);
// So is one that answers probes, but not a fault, or not another request. A thread of the program
// waits for the fault, so that gets less time.
inline constexpr Duration kFaultTimeout = std::chrono::milliseconds(700);
inline constexpr Duration kRequestTimeout = std::chrono::seconds(3);
// How often a queue retries its waiting operations and looks for stalled links.
inline constexpr Duration kCheckInterval = std::chrono::microseconds(500);
// After a write has timed out, later ones wait only this long until one succeeds. Their pages can
// stay in RAM.
inline constexpr Duration kWriteWaitAfterTimeout = std::chrono::milliseconds(100);
// The time between probes of an idle member grows with the number of members, to save CPU. It stays
// well within a lease, which a probe renews.
inline constexpr Duration kIdleProbePerMember = std::chrono::milliseconds(500);
inline constexpr Duration kLongestIdleProbe = std::chrono::seconds(4);
// A Stopwatch takes a longer gap between updates to mean that the process was stopped.
inline constexpr Duration kLongestGap = std::chrono::milliseconds(50);
// Waits that check a timeout wake this often. It is below kLongestGap, so all of that time counts.
inline constexpr Duration kRecheckInterval = 4 * kQuietPeriod;

// Taking a member back.

// A member that has been down this long has its copies replaced, which a shorter outage is spared.
inline constexpr Duration kReplaceAfter = std::chrono::seconds(1);
// A session stays down for a time that doubles with each failure that comes within
// kDowntimeResetAfter of its return. The most is above kReplaceAfter, so a member that keeps
// failing is replaced.
inline constexpr Duration kLeastDowntime = std::chrono::milliseconds(50);
inline constexpr Duration kMostDowntime = 2 * kReplaceAfter;
inline constexpr Duration kDowntimeResetAfter = std::chrono::seconds(2);

// Opening members.

// A member that is silent this long is left for later, since its thread can do nothing else
// meanwhile.
inline constexpr Duration kTrialOpenTimeout = std::chrono::seconds(1);
// The delay before the next try doubles from this, up to the time between idle probes.
inline constexpr Duration kFirstReopenDelay = std::chrono::milliseconds(50);
// Once one member is open, the start waits no longer than this for the others.
inline constexpr Duration kSlowMemberWait = std::chrono::seconds(1);
// A forked child's threads must not reach the resolver before its memory is paged again.
inline constexpr Duration kChildOpenDelay = std::chrono::seconds(2);

// Rebuilding.

// One step copies this much, so it is the most that a fault or a write can find in its way.
inline constexpr size_t kRebuildStepPages = 256;
// The pause between passes grows with the number of slabs, so that a pass takes little of the
// lock's time. The first is also the longest pause after a step while the program is faulting.
inline constexpr Duration kRebuildPause = std::chrono::milliseconds(20);
inline constexpr Duration kRebuildPausePerSlab = std::chrono::microseconds(20);

// Messages.

// A shortage of copies that passes sooner is not worth a warning.
inline constexpr Duration kWarnOfShortageAfter = std::chrono::seconds(5);
// A member that keeps failing gets one warning in this time.
inline constexpr Duration kWarningInterval = std::chrono::minutes(1);
// Keeps a message about many failed members short.
inline constexpr size_t kMostFailuresListed = 3;

}  // namespace farmem::cluster
