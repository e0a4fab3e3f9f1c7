#include "memserver/server.h"

#include <algorithm>
#include <cerrno>
#include <system_error>

#include "base/parse.h"
#include "memserver/complain.h"

namespace farmem::memserver {

using wire::Role;
using wire::Verdict;

Server::Server(size_t capacity_bytes, const Limits& limits, Plugins plugins)
    : limits_(limits),
      plugins_(std::move(plugins)),
      table_(capacity_bytes),
      connection_ration_(limits.connections, tenants_),
      client_ration_(limits.clients, tenants_),
      offload_ration_(limits.offloads, tenants_),
      worker_ration_(limits.workers, tenants_),
      clients_(table_, limits.leases),
      door_(limits.unproved, limits.handshake),
      hatch_(limits.unproved) {
  Configure({}, true);
}

Server::~Server() {
  table_.StopThawing();
  std::unique_lock lock(mutex_);
  for (const Connection& it : connections_) shutdown(it.arrival.socket.get(), SHUT_RDWR);
  Configure({}, true);  // Wakes those that wait for bandwidth.
  retired_.wait(lock, [&] { return connections_.empty(); });
  lock.unlock();
  if (last_retired_.joinable()) last_retired_.join();
}

bool Server::Step(std::span<const std::unique_ptr<Listener>> listeners, int interrupt,
                  Duration timeout) {
  events_.assign({{interrupt, POLLIN, 0}, {hatch_.bell(), POLLIN, 0}});
  for (const auto& listener : listeners) events_.push_back({listener->socket(), POLLIN, 0});
  timeout = std::max(std::min(timeout, door_.Watch(events_)), Duration::zero());
  poll(events_.data(), events_.size(),
       timeout == kForever
           ? -1
           : static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(timeout).count()));
  door_.Listen(std::span(events_).subspan(2 + listeners.size()),
               [this](Arrival arrival) { Admit(std::move(arrival)); });
  for (size_t i = 0; i < listeners.size(); ++i) {
    if (events_[2 + i].revents != 0) Accept(*listeners[i]);
  }
  if (events_[1].revents != 0) {
    for (Fd& socket : hatch_.TakeAll()) Adopt(std::move(socket), Url::Scheme::kShm);
  }
  return events_.front().revents != 0;
}

void Server::Accept(const Listener& listener) {
  wire::Address from;
  from.size = sizeof from.storage;
  Fd socket(accept4(listener.socket(), from.get(), &from.size, SOCK_CLOEXEC));
  if (!socket.valid()) {
    if (errno != EMFILE && errno != ENFILE && errno != ENOMEM && errno != ENOBUFS) return;
    Complain(std::string("cannot accept a connection: ") + ErrnoText(errno) + "; check ulimit -n");
    std::this_thread::sleep_for(std::chrono::milliseconds(100));  // The listener stays readable.
    return;
  }
  wire::SetSocketOptions(socket.get(), from);
  // A dead host sends no reset. The kernel of an idle or stopped client answers these probes.
  if (from.family() != AF_UNIX) wire::KeepAlive(socket.get(), std::chrono::seconds(30), 9);
  Adopt(std::move(socket), listener.url().scheme, from);
}

void Server::Admit(Arrival arrival) {
  Connection connection{std::move(arrival)};
  Verdict verdict = Identify(connection);
  if (verdict == Verdict::kOk) verdict = Start(connection);
  if (verdict == Verdict::kOk) return;
  const wire::Hello& hello = connection.arrival.said.hello;
  // An unknown name is not shown: it may be a token given in the wrong place.
  const std::string who =
      verdict == Verdict::kWrongToken ? " as tenant " + Quote(hello.tenant.data()) : "";
  Complain("refused " + connection.arrival.Name() + who + ": " + Explain(verdict));
  connection.arrival.Refuse(verdict);
}

Verdict Server::Identify(Connection& connection) {
  const wire::Transcript& said = connection.arrival.said;
  if (!IsValid(said.hello)) return Verdict::kMalformed;
  const bool is_doorway = said.hello.role == Role::kHandover;
  if (is_doorway && connection.arrival.scheme != Url::Scheme::kShm) return Verdict::kMalformed;
  const bool names_tenant = is_doorway || said.hello.role == Role::kOwner;
  if (names_tenant) {
    const std::string_view name = said.hello.tenant.data();
    connection.tenant = tenants_.Find(name);
    if (connection.tenant == nullptr) {
      return name.empty() ? Verdict::kNeedsTenant : Verdict::kUnknownTenant;
    }
    connection.secret = connection.tenant->secret;
  } else {
    connection.client = clients_.Find(said.hello.client);
    if (connection.client == nullptr) return Verdict::kUnknownClient;
    connection.tenant = &connection.client->tenant;
    connection.secret = connection.client->secret;
  }
  if (wire::Matches(said.hello.proof, said.ProveHello(connection.secret))) return Verdict::kOk;
  return names_tenant ? Verdict::kWrongToken : Verdict::kUnknownClient;
}

// Takes the connection, unless it fails.
Verdict Server::Start(Connection& connection) {
  connection.ticket = connection_ration_.Take(*connection.tenant);
  if (connection.ticket == nullptr) return Verdict::kBusy;
  const std::lock_guard lock(mutex_);
  const auto place = connections_.insert(connections_.end(), std::move(connection));
  try {
    place->thread = std::thread([this, place] { Serve(place); });
    return Verdict::kOk;
  } catch (const std::system_error& error) {
    Complain(std::string("cannot start a thread: ") + error.what() + "; check ulimit -u");
    connection = std::move(*place);
    connections_.erase(place);
    return Verdict::kBusy;
  }
}

// Answers the hello, and returns how the conversation ended.
Verdict Server::Attend(Connection& connection) {
  const Arrival& arrival = connection.arrival;
  const wire::Hello& hello = arrival.said.hello;
  if (hello.role == Role::kHandover) {
    arrival.Greet(connection.secret, {});
    return ServeDoorway(arrival.socket.get(), hatch_);
  }
  Line line{arrival.socket.get(), hello.role, static_cast<Lane>(hello.lane), hello.epoch};
  Verdict verdict = Join(connection, line);
  if (verdict != Verdict::kOk) return arrival.Refuse(verdict);
  verdict = Converse(connection, line);
  clients_.Detach(*connection.client, line);
  return verdict;
}

void Server::Serve(std::list<Connection>::iterator connection) {
  const Verdict verdict = Attend(*connection);
  if (verdict != Verdict::kOk && verdict != Verdict::kOldEpoch) {
    Complain("dropped " + connection->arrival.Name() + ": " + Explain(verdict));
  }

  std::unique_lock lock(mutex_);
  std::thread previous = std::exchange(last_retired_, std::move(connection->thread));
  connections_.erase(connection);
  retired_.notify_all();
  lock.unlock();
  if (previous.joinable()) previous.join();
}

// Attaches the line to its client, which it may have to make.
Verdict Server::Join(Connection& connection, Line& line) {
  if (line.role != Role::kOwner && line.role != Role::kHeir) {
    return clients_.Attach(*connection.client, line);
  }
  const Arrival& arrival = connection.arrival;
  Tenant& tenant = *connection.tenant;
  const auto client = std::make_shared<Client>(
      arrival.said.hello.nonce, arrival.said.NewSecret(connection.secret), tenant, arrival.Name());
  client->ticket = client_ration_.Take(tenant);
  if (client->ticket == nullptr && clients_.Reclaim(&tenant) == Verdict::kOk) {
    client->ticket = client_ration_.Take(tenant);
  }
  if (client->ticket == nullptr) return Verdict::kBusy;
  client->domain.emplace(arrival.scheme == Url::Scheme::kRdma
                             ? std::optional(wire::LocalAddress(line.socket))
                             : std::nullopt);
  const Backing backing = arrival.scheme == Url::Scheme::kShm ? Backing::kFile : Backing::kPrivate;
  return clients_.Add(client, backing, std::exchange(connection.client, client), line);
}

Verdict Server::Converse(Connection& connection, const Line& line) {
  Client& client = *connection.client;
  Pace pace(tenants_, client, line);
  const size_t pages_per_second = tenants_.shaper(Direction::kRead).rate() / kPageSize;
  const wire::Welcome welcome{
      .pages_per_second = static_cast<uint32_t>(std::min<size_t>(pages_per_second, UINT32_MAX))};
  if (line.role == Role::kOneSided || line.role == Role::kTwoSided) {
    const absl::StatusOr<Verdict> verdict =
        ServeRdmaQueue(connection.arrival, welcome, client, pace, limits_.handshake);
    if (verdict.ok()) return *verdict;
    Complain("no RDMA for " + client.name + ": " + std::string(verdict.status().message()));
    return Verdict::kOk;
  }
  connection.arrival.Greet(connection.secret, welcome);
  if (IsAnchor(line.role)) return ServeAnchor(line.socket, hatch_, clients_, client);
  SocketPeer peer(line.socket);
  if (line.role == Role::kQueue) return ServeQueue(peer, *client.holder, pace);
  if (line.role == Role::kPacer) return ServePacer(peer, pace);
  return ServeControl(peer, {table_, clients_, plugins_, offload_ration_, worker_ration_}, client,
                      pace);
}

}  // namespace farmem::memserver
