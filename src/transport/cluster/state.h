// What a cluster's threads and queues share. One lock guards it, and is never held while a member
// is called or a message is written.
//
// Each member has a thread that makes the calls that may block, so that a caller can stop waiting.
// Probers check that the members answer, and the rebuilder keeps every slab's copies complete.
#pragma once

#include <bitset>
#include <optional>
#include <random>

#include "transport/cluster/cluster.h"
#include "transport/cluster/member.h"
#include "transport/cluster/slab_table.h"
#include "transport/cluster/thresholds.h"

namespace farmem::cluster {

using MemberSet = std::bitset<kMaxMembers>;
using SessionSet = std::bitset<kMaxSessions>;

struct State {
  State(const StoreConfig& config, BackEnds how);

  size_t SlotOf(const Session& session) const {
    return static_cast<size_t>(&session - sessions.data());
  }
  std::span<Session> SessionsOf(const Member& member) {
    return std::span(sessions).subspan(member.index * kSessionsPerMember, kSessionsPerMember);
  }
  // The one that can be written to, or null.
  Session* Current(const Member& member);
  // The same, if it is up and takes new slabs.
  Session* Accepting(const Member& member);
  // Why each member is not in use, for a message.
  std::string DescribeFailures() const;

  // These never allocate.
  void AskForProbe(Session& session);
  void MarkDown(Session& session, int error);
  void Retire(Session& session);
  // Wakes all who may have to act on a change in the session.
  void NoteChange(const Session& session);
  void WakeRebuilder();

  // Marks the session as lost or down after a failed call.
  void NoteFailure(Session& session, const absl::Status& status);

  std::shared_ptr<Call> Submit(Call call);
  // Gives up when the session is down, or after `max_wait`.
  absl::Status Await(Lock& lock, Call& call, Duration max_wait = kRequestTimeout);

  // Tries to add `count` copies on members not in `avoid`, and returns how many it added. Members
  // that gave none are added to `refused`, and those in it are not asked.
  size_t AddCopies(Lock& lock, Slab& slab, size_t count, MemberSet avoid, MemberSet& refused);
  // The member's slab is freed in the background, or by the call that this returns if `at_once`.
  std::shared_ptr<Call> DropCopy(Copy& copy, bool at_once = false);

  const BackEnds back_ends;
  const std::string name;
  const Duration timeout;
  std::vector<Member> members;
  const size_t replicas;
  // Between probes of a member that gives no cause for one. See kIdleProbePerMember.
  const Duration idle_interval;

  Mutex mutex;
  bool stopping = false;
  std::vector<Session> sessions;
  std::vector<std::shared_ptr<LinkSet>> link_sets;
  SlabTable slabs;
  std::mt19937_64 random;
  std::atomic<size_t> most_copies;  // That any slab has had.
  uint64_t faults = 0;              // Reads on demand queues so far.

  // A call is done, a link is open, a session changed or the rebuilder stepped.
  ConditionVariable changed;
  ConditionVariable prober_wakeup;
  ConditionVariable rebuilder_wakeup;
  bool needs_pass = false;             // Some slab may need the rebuilder.
  std::optional<SlabId> blocked_slab;  // One that needs it first: a write has nowhere to go.
  bool in_step = false;                // The rebuilder is within a step.
  bool paused = false;                 // It may not start another.
};

// While one of these lives, no copy comes, goes or is filled in the background.
class RebuilderPause {
 public:
  RebuilderPause(State& state, Lock& lock) : state_(state) {
    state_.paused = true;
    while (state_.in_step) state_.changed.Wait(lock);
  }
  RebuilderPause(const RebuilderPause&) = delete;
  RebuilderPause& operator=(const RebuilderPause&) = delete;
  ~RebuilderPause() {
    state_.paused = false;
    state_.changed.Notify();
  }

 private:
  State& state_;
};

// The threads' main functions, which return once the state is stopping.
void RunMemberThread(State& state, Member& member);
void RunProber(State& state, bool is_periodic);
void RunRebuilder(State& state);

}  // namespace farmem::cluster
