#include "job/survey.h"

#include <ctime>

#include "base/available_memory.h"
#include "job/division.h"
#include "job/processes.h"
#include "job/thresholds.h"

namespace farmem {
namespace {

// A smaller change of a grant can wait until its process next looks.
constexpr size_t kNotableChange = 2 * kMiB;
// Sharing less than this is not worth counting again.
constexpr size_t kNotableSharing = 256 * kKiB;

// The job's memory, with each page that a fork shares counted once.
struct Census {
  struct Pager {
    Member* member;
    size_t shared;  // Of its paged memory.
  };
  std::vector<Pager> pagers;
  std::vector<Claim> claims;  // One for each of those.
  size_t fixed = 0;           // What no grant controls now.
  size_t held = 0;
  size_t shared = 0;  // Paged memory that is counted for another process.
  size_t needed = 0;  // What no budget could go below.
  size_t largest_unpaged = 0;
};

size_t Less(size_t bytes, size_t part) { return bytes - std::min(bytes, part); }

Duration ThreadTime() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

uint64_t NanosecondsSince(Duration thread_time) {
  return static_cast<uint64_t>(std::chrono::nanoseconds(ThreadTime() - thread_time).count());
}

// All at once, since each process's part depends on how many share a page.
void CountSharedPages(Account& account, ProcessId self, Clock::time_point now) {
  Findings& findings = account.findings();
  const std::chrono::nanoseconds cost(findings.sharing_cost.get());
  if (findings.sharing_time.Age(now) < cost * kPausePerWork) return;
  findings.sharing_time.set(now);
  const Duration start = ThreadTime();
  for (Member& member : account.members()) {
    const ProcessId id = member.id;
    if (!self.CanSee(id) || member.forked.Exchange(0) == 0) continue;
    const size_t bytes = SharedAnonymousBytes(std::to_string(id.pid));
    member.shared.set(bytes >= kNotableSharing ? bytes : 0);
    if (bytes >= kNotableSharing) member.forked.set(1);
  }
  findings.sharing_cost.set(NanosecondsSince(start));
}

void AddPager(Member& member, Census& census) {
  const size_t resident = member.resident.get();
  const size_t all_shared = member.shared.get();
  const size_t shared = std::min(all_shared, resident);
  const size_t unpaged = Less(member.unpaged.get(), all_shared - shared);
  census.pagers.push_back({&member, shared});
  census.claims.push_back({.held = resident - shared,
                           .granted = Less(member.grant.get(), shared),
                           .most = Less(member.most.get(), shared),
                           .weight = member.weight.get() * UseMeter::kMostWeight,
                           .growing = member.growing.get() != 0});
  census.fixed += unpaged;
  census.held += resident - shared;
  census.shared += shared;
  census.needed += unpaged + kLeastGrant;
  census.largest_unpaged = std::max(census.largest_unpaged, unpaged);
}

// It is small, has yet to page, is stopped, or runs a program without farmem.
void AddOther(Member& member, pid_t pid, Census& census) {
  const size_t used = Less(AnonymousBytes(std::to_string(pid)), member.shared.get());
  const size_t mapped = member.mapped.get();
  member.unpaged.set(Less(used, mapped));
  // If it wakes, it must not take back what the others now have.
  if (member.grant.get() != 0) member.grant.set(std::max(member.resident.get(), kLeastGrant));
  const size_t unpaged = mapped > kMinLocalBytes ? Less(used, mapped) : used;
  census.fixed += used;
  census.needed += unpaged;
  census.largest_unpaged = std::max(census.largest_unpaged, unpaged);
}

Census TakeCensus(Account& account, ProcessId self, Clock::time_point now) {
  for (Member& member : account.members()) {
    const bool shared_pages = member.shared.get() > 0;
    if (RemoveIfEnded(member, self) && shared_pages) account.findings().sharing_time.Clear();
  }
  CountSharedPages(account, self, now);
  Census census;
  for (Member& member : account.members()) {
    const ProcessId id = member.id;
    if (id == ProcessId()) continue;
    if (member.reported.Age(now) < kSilence) {
      AddPager(member, census);
    } else if (self.CanSee(id)) {
      AddOther(member, id.pid, census);
    }
  }
  return census;
}

// Where much is available, stalls are someone else's.
void FollowStalls(Findings& findings, const MemoryReading& reading, Clock::time_point now) {
  const Duration age = findings.stall_time.Age(now);
  if (age < kStallWindow) return;
  findings.stall_time.set(now);
  const uint64_t total = ReadStallTime(reading).value_or(0);
  const uint64_t stalled = Less(total, findings.stalled_us.Exchange(total));
  const bool counts = age != kForever && reading.available < reading.limit / 2;
  const double share =
      counts ? std::chrono::duration<double, std::micro>(static_cast<double>(stalled)) / age : 0;
  findings.restraint.set(NextRestraint(findings.restraint.get(), share));
}

// Notes the job's budget, and returns how much of it may be in use by the next survey.
size_t SettleBudget(Findings& findings, std::optional<MemorySize> memory, size_t used,
                    const std::string& root, Clock::time_point now) {
  const bool reads = !memory || memory->millionths > 0;
  const MemoryReading reading = reads ? ReadMemory(root) : MemoryReading();
  // A process that has changed its root would take the cgroup's limit to be gone.
  if (reads && !reading.sees_cgroups && findings.sees_cgroups.get() != 0)
    return findings.budget.get();
  findings.sees_cgroups.set(reading.sees_cgroups);
  if (memory) {
    findings.budget.set(memory->BytesOf(reading.limit));
    findings.free.set(Less(findings.budget.get(), used));
    return findings.budget.get();
  }
  FollowStalls(findings, reading, now);
  const size_t budget =
      std::max(kMinLocalBytes,
               RoundDown(FollowingBudget(used, reading.available, findings.restraint.get()), kMiB));
  findings.budget.set(budget);
  findings.free.set(reading.available);
  return std::min(budget, FollowingStep(used, reading.available));
}

// A process that is over the budget all alone says so itself, and knows why.
void WarnOfShortage(Findings& findings, const Census& census, Clock::time_point now) {
  const size_t budget = findings.budget.get();
  if (census.needed <= budget || census.largest_unpaged > budget)
    return findings.short_since.Clear();
  const Duration age = findings.short_since.Age(now);
  if (age == kForever) return findings.short_since.set(now);
  if (age < kLastingShortage || findings.warned.Exchange(1) != 0) return;
  Log(LogLevel::kWarn,
      "the job needs %zu MiB that cannot be paged out, which is more than its budget of %zu MiB; "
      "raise --memory, or run fewer processes at once",
      RoundUp(census.needed, kMiB) / kMiB, budget / kMiB);
}

}  // namespace

void Survey(Account& account, ProcessId self, std::optional<MemorySize> memory,
            const std::string& root) {
  Findings& findings = account.findings();
  const Clock::time_point now = Clock::now();
  const Duration start = ThreadTime();
  findings.time.set(now);
  const Census census = TakeCensus(account, self, now);
  const size_t usable = SettleBudget(findings, memory, census.fixed + census.held, root, now);
  const size_t reserve = usable / kBudgetPerReserve +
                         std::min(census.shared / kSharedPerReserve, kMostReserveForSharing);
  const std::vector<size_t> grants = Divide(Less(usable, reserve + census.fixed), census.claims);
  bool changed = false;
  for (size_t i = 0; i < grants.size(); ++i) {
    const size_t grant = grants[i] + census.pagers[i].shared;
    const size_t old = census.pagers[i].member->grant.Exchange(grant);
    changed |= std::max(grant, old) - std::min(grant, old) >= kNotableChange;
  }
  if (memory) WarnOfShortage(findings, census, now);
  findings.cost.set(NanosecondsSince(start));
  if (changed) account.Ring();
}

bool RemoveIfEnded(Member& member, ProcessId self) {
  const ProcessId id = member.id;
  if (id == ProcessId()) return true;
  const uint64_t alive_at = member.alive_at.get();
  if (id == self || !self.CanSee(id) || !HasEnded(id.pid, alive_at == 0 ? UINT64_MAX : alive_at))
    return false;
  Account::Remove(member, id);
  return true;
}

void WarnIfAboveCgroup(MemorySize memory, const std::string& process) {
  const MemoryReading reading = ReadMemory("", process);
  if (!reading.limited_by_cgroup || memory.bytes <= reading.limit) return;
  Log(LogLevel::kWarn,
      "--memory is %zu MiB, but the cgroup's limit is %zu MiB, so the kernel may kill the job; "
      "give less, or leave the option out to follow the cgroup",
      memory.bytes / kMiB, reading.limit / kMiB);
}

}  // namespace farmem
