#pragma once

#include <condition_variable>
#include <list>
#include <memory>
#include <mutex>
#include <span>
#include <thread>

#include "memserver/listener.h"
#include "memserver/requests.h"

namespace farmem::memserver {

// These bound the server's memory, beyond its slabs.
struct Limits {
  size_t unproved = 1024;  // Peers that have yet to say hello.
  Duration handshake = std::chrono::seconds(10);
  size_t connections = 8192;  // A tcp:// client has five.
  size_t clients = 8192;      // With those that have only a lease.
  size_t offloads = 128;      // Gathers and folds in progress.
  size_t workers = 128;
  Leases leases{};
};

// Serves each proved connection on a thread of its own: a request then costs one wake-up, and a
// stopped client holds up no other. One thread makes all the calls.
class Server {
 public:
  // At first it has no tenants, and no limit on bandwidth.
  Server(size_t capacity_bytes, const Limits& limits, Plugins plugins = {});
  // Drops every client, and waits for the threads.
  ~Server();

  // Clients that are there stay, even if their tenant has gone.
  void Configure(const Config& config, bool allow_anonymous) {
    tenants_.Apply(config, allow_anonymous);
  }

  // Accepts and admits peers until there is nothing to do but wait longer than `timeout`. May
  // return early. Returns whether `interrupt` is readable.
  bool Step(std::span<const std::unique_ptr<Listener>> listeners, int interrupt, Duration timeout);

  // Takes a connected, blocking socket. `scheme` is its listener's.
  void Adopt(Fd socket, Url::Scheme scheme, const wire::Address& from = {}) {
    door_.Seat(std::move(socket), scheme, from);
  }

  Clients& clients() { return clients_; }
  const Tenants& tenants() const { return tenants_; }
  const SlabTable& table() const { return table_; }

 private:
  struct Connection {
    Arrival arrival;
    Tenant* tenant = nullptr;
    std::shared_ptr<Client> client{};  // That the hello named.
    wire::Secret secret{};             // That the hello proved.
    Ration::Ticket ticket{};
    std::thread thread{};
  };

  void Accept(const Listener& listener);
  void Admit(Arrival arrival);
  wire::Verdict Identify(Connection& connection);
  wire::Verdict Start(Connection& connection);
  wire::Verdict Join(Connection& connection, Line& line);
  wire::Verdict Converse(Connection& connection, const Line& line);
  wire::Verdict Attend(Connection& connection);
  void Serve(std::list<Connection>::iterator connection);

  const Limits limits_;
  const Plugins plugins_;
  SlabTable table_;
  Tenants tenants_;
  Ration connection_ration_;
  Ration client_ration_;
  Ration offload_ration_;
  Ration worker_ration_;
  Clients clients_;
  Door door_;
  Hatch hatch_;
  std::vector<pollfd> events_;

  std::mutex mutex_;
  std::condition_variable retired_;
  std::list<Connection> connections_;
  std::thread last_retired_;  // Each ending thread joins the one before it.
};

}  // namespace farmem::memserver
