#include <absl/functional/function_ref.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "memserver/complain.h"
#include "memserver/offload.h"
#include "memserver/requests.h"
#include "transport/wire/socket.h"

namespace farmem::memserver {
namespace {

using wire::Verdict;

void AddSlab(Answer& answer, const HeldSlab& held) {
  answer.words.push_back(held.id);
  if (held.slab->file() >= 0) answer.files.push_back(held.slab);
}

SlabId WordFor(double load) {
  return SlabId{static_cast<uint32_t>(std::min(load, 1.0) * wire::kFullLoad)};
}

Answer Allocate(const Commons& commons, Client& client) {
  for (;;) {
    const Capacity& quota = client.tenant.quota;
    if (const std::optional<HeldSlab> held = client.holder->Allocate()) {
      Answer answer;
      AddSlab(answer, *held);
      answer.words.push_back(WordFor(std::max(quota.load(), commons.table.load())));
      return answer;
    }
    // A tenant that is short only of its own quota has no claim on the leases of others.
    const bool at_quota = quota.load() >= 1;
    const Verdict room = commons.clients.Reclaim(at_quota ? &client.tenant : nullptr);
    if (room != Verdict::kOk) {
      return {room == Verdict::kFull && at_quota ? Verdict::kOverQuota : room};
    }
  }
}

Answer Grant(std::span<const SlabId> ids, Client& client) {
  if (!client.domain->Get().ok()) return {Verdict::kNoRdma};
  Answer answer;
  for (const SlabId id : ids) {
    const HeldSlab held = {id, client.holder->Find(id)};
    if (held.slab == nullptr) return {Verdict::kNotHeld};
    const absl::StatusOr<uint32_t> key = client.domain->Grant(held);
    if (!key.ok()) {
      Complain(std::string(key.status().message()));
      return {Verdict::kCannotLock};
    }
    answer.words.push_back(SlabId{*key});
  }
  return answer;
}

Answer Execute(wire::Op op, std::span<const SlabId> ids, const Commons& commons, Client& client) {
  if (op == wire::Op::kAllocate) return Allocate(commons, client);
  if (op == wire::Op::kGrant) return Grant(ids, client);
  Holder& holder = *client.holder;
  Answer answer;
  if (op == wire::Op::kFree) {
    // First, or a relative could thaw a slab that is still open.
    client.domain->Revoke(ids.front());
    if (!holder.Free(ids.front())) answer.verdict = Verdict::kNotHeld;
  } else if (op == wire::Op::kThaw) {
    answer.words = commons.table.HeldAlone(holder, ids);
  } else if (op == wire::Op::kDisown) {
    wire::Nonce heir;
    std::memcpy(heir.data(), ids.data(), sizeof heir);
    commons.clients.Disown(client, heir);
  } else {
    for (const HeldSlab& held : holder.List(ids.front(), wire::kMaxDescriptors)) {
      AddSlab(answer, held);
    }
  }
  return answer;
}

// A request may come twice, or late on a connection that has been replaced. Returns nothing for one
// that is out of turn.
std::optional<Answer> ExecuteOnce(const wire::Header& request, std::span<const SlabId> ids,
                                  const Commons& commons, Client& client) {
  const std::lock_guard lock(client.control);
  if (request.sequence == client.sequence + 1) {
    ++client.sequence;
    client.last_answer = {};  // It may hold the slab that is about to be freed.
    client.last_answer = Execute(request.op, ids, commons, client);
  }
  if (request.sequence != client.sequence || request.sequence == 0) return std::nullopt;
  return client.last_answer;
}

bool Reply(SocketPeer& peer, wire::Header header, const Answer& answer) {
  header.verdict = answer.verdict;
  header.count = static_cast<uint32_t>(answer.words.size());
  const auto words = std::as_bytes(std::span(answer.words));
  std::vector<std::byte> message(sizeof header + words.size());
  std::ranges::copy(words, std::ranges::copy(wire::AsBytes(header), message.data()).out);
  std::vector<int> files(answer.files.size());
  std::ranges::transform(answer.files, files.begin(), &Slab::file);
  return wire::Send(peer.socket(), message, kForever, files) == 0;
}

// Returns whether the connection goes on.
bool ServeOffload(SocketPeer& peer, wire::Header header, const wire::Task& task, Offload& offload,
                  Pace& pace, const Commons& commons, const Client& client) {
  std::vector<Stripe> stripes(header.count);
  std::vector<std::byte> bytes(task.state_bytes);
  if (!peer.Read(std::as_writable_bytes(std::span(stripes))) || !peer.Read(bytes)) return false;
  const Ration::Ticket ticket = commons.offloads.Take(client.tenant);  // For the output's memory.
  header.verdict = ticket ? offload.Run(header.op, task, stripes, bytes) : Verdict::kBusy;
  if (header.verdict != Verdict::kOk) bytes.clear();
  header.count = static_cast<uint32_t>(bytes.size());
  bytes.insert(bytes.begin(), wire::AsBytes(header).begin(), wire::AsBytes(header).end());
  // By copying, since the memory is about to be used again.
  for (std::span<const std::byte> rest = bytes; !rest.empty();) {
    const size_t allowed = pace.Turn(Direction::kRead, rest.size());
    if (allowed == 0 || wire::Send(peer.socket(), rest.first(allowed), kForever) != 0) return false;
    rest = rest.subspan(allowed);
  }
  return true;
}

// Passes on the connection that a knock brings, and gives each other byte to `take`, until that has
// a verdict. Bytes are read singly, so that a descriptor stays with its own.
Verdict ServeBytes(int socket, Hatch& hatch,
                   absl::FunctionRef<std::optional<Verdict>(uint8_t)> take) {
  for (;;) {
    uint8_t byte = 0;
    std::vector<Fd> brought;
    if (wire::Receive(socket, wire::AsBytes(byte), kForever, &brought) != 0) return Verdict::kOk;
    if (brought.empty()) {
      if (const std::optional<Verdict> verdict = take(byte)) return *verdict;
    } else if (byte != wire::kHandoverByte || brought.size() > 1 ||
               !hatch.Put(std::move(brought[0]))) {
      return Verdict::kMalformed;
    }
  }
}

}  // namespace

Verdict ServeAnchor(int socket, Hatch& hatch, Clients& clients, Client& client) {
  return ServeBytes(socket, hatch, [&](uint8_t byte) -> std::optional<Verdict> {
    if (byte > wire::kLargestHurry) return Verdict::kMalformed;
    if (byte == wire::kGoodbye) {
      clients.End(client);
      return Verdict::kOk;
    }
    client.hurried = kPageSize << (byte - 1);
    return std::nullopt;
  });
}

// A knock loses its descriptor while the server is at its limit of open files.
Verdict ServeDoorway(int socket, Hatch& hatch) {
  return ServeBytes(socket, hatch, [](uint8_t byte) {
    return byte == wire::kHandoverByte ? std::nullopt : std::optional(Verdict::kMalformed);
  });
}

Verdict ServeControl(SocketPeer& peer, const Commons& commons, Client& client, Pace& pace) {
  Offload offload(commons.plugins, commons.workers, client);
  std::vector<SlabId> ids;
  for (wire::Header request; peer.Read(wire::AsBytes(request));) {
    if (!IsValid(request, wire::Role::kControl)) return Verdict::kMalformed;
    if (request.op == wire::Op::kProbe) {
      const auto draining = static_cast<SlabId>(commons.clients.draining());
      if (!Reply(peer, request, {.words = {WordFor(commons.table.load()), draining}})) break;
    } else if (request.op == wire::Op::kGather || request.op == wire::Op::kFold) {
      wire::Task task;
      if (!peer.Read(wire::AsBytes(task))) break;
      if (!IsValid(task)) return Verdict::kMalformed;
      if (!ServeOffload(peer, request, task, offload, pace, commons, client)) break;
    } else {
      ids.resize(request.count);
      if (!peer.Read(std::as_writable_bytes(std::span(ids)))) break;
      const std::optional<Answer> answer = ExecuteOnce(request, ids, commons, client);
      if (!answer || !Reply(peer, request, *answer)) break;
    }
  }
  return Verdict::kOk;
}

}  // namespace farmem::memserver
