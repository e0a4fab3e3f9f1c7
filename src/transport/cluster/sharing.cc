#include "transport/cluster/sharing.h"

#include <sys/socket.h>

#include <cerrno>

#include "base/log.h"
#include "transport/cluster/thresholds.h"
#include "transport/cluster/ticket.h"
#include "transport/wire/protocol.h"
#include "transport/wire/socket.h"

namespace farmem::cluster {
namespace {

// Whether the sessions in `some` have every page that those in `all` have.
bool HaveEveryPage(State& state, const SessionSet& some, const SessionSet& all) {
  for (size_t id = 0; some != all && id < state.slabs.size(); ++id) {
    const Slab& slab = state.slabs[SlabId(id)];
    SlabPageSet beyond_some = slab.written;
    SlabPageSet beyond_all = slab.written;
    for (const Copy& copy : slab.copies) {
      if (copy.session == nullptr) continue;
      if (some[state.SlotOf(*copy.session)]) beyond_some &= copy.missing;
      if (all[state.SlotOf(*copy.session)]) beyond_all &= copy.missing;
    }
    if (beyond_some != beyond_all) return false;
  }
  return true;
}

template <typename Predicate>
SessionSet SessionsThat(const State& state, Predicate predicate) {
  SessionSet set;
  for (const Session& session : state.sessions) {
    set[state.SlotOf(session)] = session.member != nullptr && predicate(session);
  }
  return set;
}

// A socket with the descriptors in flight to it. Closing it closes them.
absl::StatusOr<Fd> Bundle(std::span<const int> descriptors) {
  Fd sender;
  Fd receiver;
  if (const int error = wire::OpenSocketPair(SOCK_STREAM, sender, receiver)) {
    return ErrnoStatus(error, "raise ulimit -n: cannot open a socket");
  }
  for (std::byte byte{}; !descriptors.empty();) {
    const auto batch = descriptors.first(std::min(descriptors.size(), wire::kMaxDescriptors));
    if (const int error = wire::Send(sender.get(), {&byte, 1}, kRequestTimeout, batch)) {
      return ErrnoStatus(error, "raise ulimit -n: cannot pass on the stores' descriptors");
    }
    descriptors = descriptors.subspan(batch.size());
  }
  return receiver;
}

std::vector<Fd> Unbundle(const Fd& bundle) {
  std::vector<Fd> descriptors;
  for (std::byte byte{};
       wire::Receive(bundle.get(), {&byte, 1}, kQuietPeriod, &descriptors) == 0;) {
  }
  return descriptors;
}

// Asks the sessions that are up and have not yet given a share. Returns a refusal, if there is one.
absl::Status CollectShares(State& state, Lock& lock, std::vector<Inheritance>& shares) {
  std::vector<std::shared_ptr<Call>> calls;
  for (Session& session : state.sessions) {
    Inheritance& kept = shares[state.SlotOf(session)];
    if (!session.up() || kept.descriptor.valid()) continue;
    const auto answer = std::make_shared<Inheritance>();
    const auto work = [answer](Session& it) {
      absl::StatusOr<Inheritance> share = it.store->Share();
      if (!share.ok()) return share.status();
      *answer = *std::move(share);
      return absl::OkStatus();
    };
    const auto finish = [answer, &kept](const Call& call) {
      if (!call.abandoned) kept = std::move(*answer);
    };
    calls.push_back(state.Submit({.session = &session, .work = work, .finish = finish}));
  }
  absl::Status refusal;
  for (const std::shared_ptr<Call>& call : calls) {
    const absl::Status status = state.Await(lock, *call, state.timeout);
    if (!absl::IsUnavailable(status)) refusal.Update(status);
  }
  return refusal;
}

void AppendSlabs(State& state, const SessionSet& shared, std::string& ticket) {
  SlabShare share;
  for (size_t id = 0; id < state.slabs.size(); ++id) {
    Slab* const slab = state.slabs.Find(SlabId(id));
    if (slab == nullptr) continue;
    share.id = SlabId(id);
    share.written = slab->written;
    share.copies.clear();
    for (Copy& copy : slab->copies) {
      if (!copy.exists() || !shared[state.SlotOf(*copy.session)]) continue;
      copy.shared = true;
      share.copies.push_back(
          {static_cast<uint8_t>(state.SlotOf(*copy.session)), copy.id, copy.missing});
    }
    AppendSlab(share, ticket);
  }
}

void InheritSession(State& state, Session& session, Inheritance inheritance) {
  struct Parts {
    Inheritance inheritance;
    std::unique_ptr<Store> store;
  };
  const auto parts = std::make_shared<Parts>(Parts{std::move(inheritance), nullptr});
  const auto work = [parts, &state](Session& it) {
    auto store = state.back_ends.inherit(it.member->config, std::move(parts->inheritance));
    if (!store.ok()) return store.status();
    parts->store = *std::move(store);
    return absl::OkStatus();
  };
  const auto finish = [parts, &state](const Call& call) {
    call.session->store = std::move(parts->store);
    state.NoteChange(*call.session);
  };
  session.changed_at = Clock::now();
  state.Submit({.session = &session, .work = work, .finish = finish});
}

}  // namespace

absl::StatusOr<Inheritance> ShareSlabs(State& state) {
  std::vector<Inheritance> shares(state.sessions.size());
  Lock lock(state.mutex);
  const RebuilderPause pause(state, lock);
  SessionSet shared;
  for (Stopwatch watch;; state.changed.Wait(lock, kRecheckInterval)) {
    const absl::Status refusal = CollectShares(state, lock, shares);
    const SessionSet all = SessionsThat(state, [](const Session& it) { return !it.lost; });
    shared = all & SessionsThat(state, [&](const Session& it) {
               return shares[state.SlotOf(it)].descriptor.valid();
             });
    if (HaveEveryPage(state, shared, all)) break;
    FARMEM_RETURN_IF_ERROR(refusal);
    if (watch.Update() > state.timeout) return absl::UnavailableError(state.DescribeFailures());
  }

  std::vector<SessionShare> sessions;
  std::vector<int> descriptors;
  for (size_t slot = 0; slot < shares.size(); ++slot) {
    if (!shared[slot]) continue;
    sessions.push_back(
        {static_cast<uint8_t>(slot), state.sessions[slot].retired, std::move(shares[slot].ticket)});
    descriptors.push_back(shares[slot].descriptor.get());
  }
  std::string ticket = EncodeSessions(sessions);
  AppendSlabs(state, shared, ticket);
  const Unlocked unlocked(lock);
  absl::StatusOr<Fd> bundle = Bundle(descriptors);
  if (!bundle.ok()) return bundle.status();
  return Inheritance{*std::move(bundle), std::move(ticket)};
}

size_t ThawSlabs(State& state, std::span<SlabId> slabs) {
  struct ThawQuery {
    std::vector<SlabId> ids;  // Afterwards those that are held alone, sorted.
    std::shared_ptr<Call> call;
    bool answered = false;
  };
  std::vector<ThawQuery> queries(state.sessions.size());
  Lock lock(state.mutex);
  const RebuilderPause pause(state, lock);
  for (const SlabId id : slabs) {
    const Slab* const slab = state.slabs.Find(id);
    if (slab == nullptr) continue;
    for (const Copy& copy : slab->copies) {
      if (copy.up() && copy.shared) queries[state.SlotOf(*copy.session)].ids.push_back(copy.id);
    }
  }
  for (size_t slot = 0; slot < queries.size(); ++slot) {
    ThawQuery& query = queries[slot];
    if (query.ids.empty()) continue;
    const auto ids = std::make_shared<std::vector<SlabId>>(std::move(query.ids));
    const auto work = [ids](Session& it) {
      const absl::StatusOr<size_t> alone = it.store->Thaw(*ids);
      ids->resize(alone.value_or(0));
      std::ranges::sort(*ids);
      return alone.status();
    };
    const auto finish = [ids, &query](const Call& call) {
      if (!call.abandoned) query.ids = std::move(*ids);
    };
    query.call = state.Submit({.session = &state.sessions[slot], .work = work, .finish = finish});
  }
  for (ThawQuery& it : queries)
    it.answered = it.call != nullptr && state.Await(lock, *it.call).ok();

  size_t thawed = 0;
  for (SlabId& id : slabs) {
    Slab* const slab = state.slabs.Find(id);
    if (slab == nullptr) continue;
    bool has_own = false;
    bool has_shared = false;
    for (Copy& copy : slab->copies) {
      if (!copy.exists()) continue;
      const ThawQuery& query = queries[state.SlotOf(*copy.session)];
      if (copy.shared && query.answered) {
        copy.shared = !std::ranges::binary_search(query.ids, copy.id);
        copy.read_only &= copy.shared;
        has_shared |= copy.shared;
      }
      has_own |= !copy.shared;
    }
    if (has_shared || !has_own) continue;
    // A relative may still read the copies that could not be asked about.
    for (Copy& copy : slab->copies) copy.read_only |= copy.shared;
    std::swap(id, slabs[thawed++]);
  }
  return thawed;
}

absl::Status ReadShare(State& state, Inheritance inheritance) {
  const auto damaged = [&] {
    return absl::InvalidArgumentError("the share of store " + state.name +
                                      " is damaged; check the limit on open files (ulimit -n)");
  };
  std::string_view ticket = inheritance.ticket;
  std::vector<SessionShare> sessions;
  if (!inheritance.descriptor.valid() || !DecodeSessions(ticket, sessions)) return damaged();
  std::vector<Fd> descriptors = Unbundle(inheritance.descriptor);
  if (descriptors.size() != sessions.size()) return damaged();

  for (size_t i = 0; i < sessions.size(); ++i) {
    if (sessions[i].slot >= state.sessions.size()) return damaged();
    Session& session = state.sessions[sessions[i].slot];
    session.member = &state.members[sessions[i].slot / kSessionsPerMember];
    session.retired = sessions[i].retired;
    InheritSession(state, session, {std::move(descriptors[i]), std::move(sessions[i].ticket)});
  }
  for (SlabShare share; !ticket.empty();) {
    if (!DecodeSlab(ticket, share) || static_cast<size_t>(share.id) < state.slabs.size()) {
      return damaged();
    }
    FARMEM_RETURN_IF_ERROR(state.slabs.GrowTo(static_cast<size_t>(share.id) + 1));
    Slab& slab = state.slabs[share.id];
    slab.held = true;
    slab.written = share.written;
    for (size_t i = 0; i < share.copies.size(); ++i) {
      const auto& [slot, id, missing] = share.copies[i];
      if (slot >= state.sessions.size() || state.sessions[slot].member == nullptr) return damaged();
      slab.copies[i] = {&state.sessions[slot], id, 0, true, true, missing};
      ++state.sessions[slot].copies;
    }
    state.most_copies = std::max<size_t>(state.most_copies, share.copies.size());
  }
  for (Member& member : state.members) member.open_at = Clock::now() + kChildOpenDelay;
  return absl::OkStatus();
}

absl::Status AwaitInheritedSessions(State& state) {
  Lock lock(state.mutex);
  const SessionSet all = SessionsThat(state, [](const Session&) { return true; });
  for (Stopwatch watch;; state.changed.Wait(lock, kRecheckInterval)) {
    const SessionSet ready =
        SessionsThat(state, [](const Session& it) { return it.store != nullptr; });
    const bool is_over = SessionsThat(state, [](const Session& it) {
                           return it.store == nullptr && !it.lost;
                         }).none();
    if (watch.Update() < kProbeTimeout && !is_over) continue;
    if (HaveEveryPage(state, ready, all)) return absl::OkStatus();
    if (is_over) return absl::UnavailableError(state.DescribeFailures());
  }
}

}  // namespace farmem::cluster
