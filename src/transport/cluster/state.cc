#include "transport/cluster/state.h"

#include <cerrno>

#include "base/bounded_vector.h"
#include "base/parse.h"
#include "transport/cluster/placement.h"
#include "transport/cluster/thresholds.h"
#include "transport/url.h"

namespace farmem::cluster {
namespace {

int DistanceOf(std::string_view url) {
  int distance = 0;
  for (const std::string_view scheme : {"shm:", "rdma:", "tcp:", "redis:"}) {
    if (IsWord(url.substr(0, scheme.size()), scheme)) break;
    ++distance;
  }
  return distance;
}

void Attach(State& state, Slab& slab, Session& session, SlabId id) {
  *std::ranges::find(slab.copies, nullptr, &Copy::session) = {
      .session = &session, .id = id, .missing = slab.written};
  ++session.copies;
  state.most_copies = std::max<size_t>(state.most_copies, kMaxCopies - slab.unused_slots());
}

std::shared_ptr<Call> AskForSlab(State& state, Slab& slab, Session& session) {
  struct Answer {
    SlabId id{};
    bool nearly_full = false;
  };
  const auto answer = std::make_shared<Answer>();
  const auto work = [answer](Session& it) {
    const absl::StatusOr<SlabId> id = it.store->Allocate();
    if (id.ok()) *answer = {*id, it.store->nearly_full()};
    return id.status();
  };
  const auto finish = [answer, &state, &slab](const Call& call) {
    Session& it = *call.session;
    it.full = false;
    if (it.up()) it.member->last_failure = absl::OkStatus();
    it.nearly_full = answer->nearly_full;
    if (call.abandoned) return it.slabs_to_free.push_back(answer->id);
    Attach(state, slab, it, answer->id);
    it.probed_at = {};  // The next choice needs the new load.
    state.AskForProbe(it);
  };
  return state.Submit({.session = &session, .work = work, .finish = finish});
}

Session* Choose(State& state, MemberSet avoid) {
  BoundedVector<Session*, kMaxMembers> candidates;
  BoundedVector<Load, kMaxMembers> loads;
  for (const Member& member : state.members) {
    Session* const session = avoid[member.index] ? nullptr : state.Accepting(member);
    if (session == nullptr) continue;
    candidates.Push(session);
    loads.Push({session->full ? 1 : session->load, session->copies});
  }
  return candidates.empty() ? nullptr : candidates[PickOfTwo(loads, state.random())];
}

}  // namespace

State::State(const StoreConfig& config, BackEnds how)
    : back_ends(std::move(how)),
      name(HideSecrets(config.url)),
      timeout(config.timeout),
      members(SplitUrls(config.url).size()),
      replicas(config.replicas == 0 ? kDefaultReplicas : config.replicas),
      idle_interval(std::min<Duration>(kIdleProbePerMember * members.size(), kLongestIdleProbe)),
      sessions(members.size() * kSessionsPerMember),
      random(static_cast<uint64_t>(Clock::now().time_since_epoch().count() + getpid())),
      most_copies(replicas) {
  size_t index = 0;
  for (const std::string_view url : SplitUrls(config.url)) {
    Member& member = members[index];
    member.index = index++;
    member.config = config;
    member.config.url = Trim(url);
    member.config.replicas = 1;
    member.config.reserved.clear();
    member.name = HideSecrets(member.config.url);
    member.distance = DistanceOf(member.config.url);
    member.is_disk = member.distance == DistanceOf("file:");
  }
}

Session* State::Current(const Member& member) {
  for (Session& session : SessionsOf(member)) {
    if (session.member != nullptr && session.writable()) return &session;
  }
  return nullptr;
}

Session* State::Accepting(const Member& member) {
  Session* const session = Current(member);
  return session != nullptr && session->up() && !session->draining ? session : nullptr;
}

std::string State::DescribeFailures() const {
  std::string text;
  size_t count = 0;
  for (const Member& member : members) {
    if (member.last_failure.ok() && member.error == 0 && !member.draining) continue;
    if (++count > kMostFailuresListed) continue;
    text += count > 1 ? ". " : "";
    text += member.draining     ? "store " + member.name + " is draining"
            : member.error != 0 ? "store " + member.name + ": " + ErrnoText(member.error)
                                : std::string(member.last_failure.message());
  }
  if (count > kMostFailuresListed)
    text += ". " + std::to_string(count - kMostFailuresListed) + " more failed";
  return count == 0 ? "none of " + name + " answers; check that they are running" : text;
}

void State::AskForProbe(Session& session) {
  const Clock::time_point now = Clock::now();
  if (!session.up() || session.probing || now - session.probed_at < kQuietPeriod) return;
  session.probe_at = {};
  prober_wakeup.Notify(1);
}

void State::MarkDown(Session& session, int error) {
  if (session.down) return;
  const Clock::time_point now = Clock::now();
  const bool again = now - session.changed_at < kDowntimeResetAfter;
  session.least_downtime =
      std::clamp(again ? 2 * session.least_downtime : Duration(), kLeastDowntime, kMostDowntime);
  session.down = true;
  session.changed_at = now;
  session.probe_at = now + session.least_downtime;
  session.member->error = error;
  NoteChange(session);
}

void State::Retire(Session& session) {
  if (!std::exchange(session.retired, true)) NoteChange(session);
}

void State::NoteChange(const Session& session) {
  session.member->wakeup.Notify();
  changed.Notify();
  prober_wakeup.Notify();
  WakeRebuilder();
}

void State::WakeRebuilder() {
  if (!std::exchange(needs_pass, true)) rebuilder_wakeup.Notify();
}

void State::NoteFailure(Session& session, const absl::Status& status) {
  if (absl::IsDataLoss(status)) {
    session.lost = true;
    NoteChange(session);
  } else {
    MarkDown(session, 0);
  }
  session.member->last_failure = status;
  session.member->error = 0;
}

std::shared_ptr<Call> State::Submit(Call call) {
  Member& member = *call.session->member;
  member.wakeup.Notify();
  return member.calls.emplace_back(std::make_shared<Call>(std::move(call)));
}

absl::Status State::Await(Lock& lock, Call& call, Duration max_wait) {
  Session& session = *call.session;
  for (Stopwatch watch; !call.done; changed.Wait(lock, kQuietPeriod)) {
    if (watch.Update() > max_wait) MarkDown(session, ETIMEDOUT);
    if (!session.up()) {
      call.abandoned = true;
      return absl::UnavailableError("store " + session.member->name + " does not answer");
    }
    if (watch.elapsed() >= kQuietPeriod) AskForProbe(session);
  }
  return call.status;
}

size_t State::AddCopies(Lock& lock, Slab& slab, size_t count, MemberSet avoid, MemberSet& refused) {
  count = std::min(count, slab.unused_slots());
  size_t added = 0;
  while (added < count) {
    std::vector<std::pair<Member*, std::shared_ptr<Call>>> calls;
    while (added + calls.size() < count) {
      Session* const session = Choose(*this, avoid | refused);
      if (session == nullptr) break;
      avoid.set(session->member->index);
      calls.emplace_back(session->member, AskForSlab(*this, slab, *session));
    }
    if (calls.empty()) break;
    for (const auto& [member, call] : calls) {
      const absl::Status status = Await(lock, *call);
      if (status.ok()) {
        ++added;
        continue;
      }
      refused.set(member->index);
      if (Session* const session = Accepting(*member)) {
        session->full = true;
        member->last_failure = status;
        AskForProbe(*session);  // It may have begun to drain.
      }
    }
  }
  return added;
}

std::shared_ptr<Call> State::DropCopy(Copy& copy, bool at_once) {
  FARMEM_CHECK(copy.users == 0);
  Session& session = *std::exchange(copy.session, nullptr);
  --session.copies;
  session.full = false;
  if (at_once && session.up()) {
    return Submit(
        {.session = &session, .work = [id = copy.id](Session& it) { return it.store->Free(id); }});
  }
  if (!session.lost) session.slabs_to_free.push_back(copy.id);
  session.member->wakeup.Notify();
  return nullptr;
}

}  // namespace farmem::cluster
