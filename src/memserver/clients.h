// Who the server's clients are, and how long each is kept.
#pragma once

#include <atomic>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>
#include <vector>

#include "memserver/rdma_domain.h"
#include "memserver/slab_table.h"
#include "memserver/tenants.h"
#include "memserver/thresholds.h"

namespace farmem::memserver {

// One connection of a client. Its thread owns it, and it is listed in the client from Attach or Add
// until Detach.
struct Attachment {
  int socket;
  wire::Role role;
  Lane lane;
  uint64_t epoch;
  std::atomic<bool> dropped = false;  // By the server.
};

// The reply to a control request, which is kept in case the request is repeated.
struct ControlReply {
  wire::Verdict verdict = wire::Verdict::kOk;
  std::vector<SlabId> words{};
  std::vector<std::shared_ptr<Slab>> files{};  // Slabs whose descriptors go with it.
};

// What the connections of one process share.
class Client {
 public:
  Client(const wire::Nonce& own_id, const wire::Secret& own_secret, Tenant& own_tenant,
         std::string own_name)
      : id(own_id), secret(own_secret), tenant(own_tenant), name(std::move(own_name)) {}

  const wire::Nonce id;
  const wire::Secret secret;
  Tenant& tenant;
  const std::string name;
  FairLimit::Permit permit;
  // These two may be used while one of its connections is attached.
  std::shared_ptr<Holder> holder;
  std::optional<RdmaDomain> domain;
  std::atomic<size_t> hurried = 0;  // Bytes of prefetches that now count as demand.

  std::mutex control;  // Held during a control request, and guards the two below.
  uint64_t sequence = 0;
  ControlReply last_reply;

 private:
  friend class Clients;
  void Release();

  std::once_flag released_;
  // Guarded by the mutex of Clients.
  std::weak_ptr<Client> parent_;
  std::vector<Attachment*> attachments_;
  uint64_t epoch_ = 0;
  bool ended_ = false;
  bool closed_ = false;
  Duration detached_for_{};  // For how long it has had no connection.
};

// Any thread may call.
class Clients {
 public:
  Clients(SlabTable& table, Leases leases);
  // No connection may be attached.
  ~Clients();

  std::shared_ptr<Client> Find(const wire::Nonce& id) const;

  // Gives the client its slabs, none or those of `parent`, and attaches its first connection.
  wire::Verdict Add(const std::shared_ptr<Client>& client, Backing backing,
                    const std::shared_ptr<Client>& parent, Attachment& attachment);
  // Returns once the client has no queue of an earlier epoch. Detach follows only kOk.
  wire::Verdict Attach(Client& client, Attachment& attachment);
  void Detach(Client& client, Attachment& attachment);

  // Drops the client's connections. Its slabs go with the last of them.
  void End(Client& client);
  // Ends a forked child of `parent`, if it has that one, and returns once the slabs are given back.
  void Disown(const Client& parent, const wire::Nonce& heir);

  // Ends the clients, of one tenant or of all, whose grace is over. Gives kOk if there were any,
  // else kRoomSoon if some are in their grace, else kFull.
  wire::Verdict Reclaim(const Tenant* tenant);

  void Drain() { draining_ = true; }
  bool draining() const { return draining_; }
  std::map<const Tenant*, size_t> CountByTenant() const;
  // For the log. Empty if there is no client.
  std::string Describe() const;

 private:
  using Batch = std::vector<std::shared_ptr<Client>>;
  void EndLocked(Client& client);
  void Release(const Batch& batch, std::unique_lock<std::mutex>& lock);
  void ExpireLeases();

  SlabTable& table_;
  const Leases leases_;
  std::atomic<bool> draining_ = false;
  mutable std::mutex mutex_;  // Taken before the table's locks.
  std::condition_variable detached_;
  std::condition_variable lease_started_;
  std::map<wire::Nonce, std::shared_ptr<Client>> clients_;  // Until their slabs are given back.
  bool stopping_ = false;
  std::thread timer_;
};

}  // namespace farmem::memserver
