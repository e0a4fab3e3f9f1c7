#include "transport/redis/redis_store.h"

#include <sys/mman.h>

#include <cerrno>
#include <cstring>
#include <numeric>
#include <set>

#include "base/parse.h"
#include "transport/redis/keeper.h"
#include "transport/redis/redis_queue.h"

namespace farmem::redis {
namespace {

// For what can do without an answer: an undeleted key expires, and a silent node is checked later.
constexpr Duration kBriefly = std::chrono::seconds(1);
// A server at its maxmemory refuses even writes to slabs that it has, so leave room for its
// buffers.
constexpr size_t kHeadroom = 16 * kMiB;

// A ticket is the addresses of `nodes`, a cluster's owners, the ticket of the holdings, and this.
struct TicketEnd {
  Clock::time_point due;
  uint32_t nodes;
  uint32_t is_cluster;
};

template <typename T>
std::string_view BytesIn(const T& object) {
  return {reinterpret_cast<const char*>(&object), sizeof object};
}

template <typename T>
T TakeFrom(std::string_view& bytes) {
  T object;
  std::memcpy(&object, std::exchange(bytes, bytes.substr(sizeof object)).data(), sizeof object);
  return object;
}

absl::Status CheckPolicy(const Service& service, NodeId node, const Report& report) {
  if (!report.evicts()) return absl::OkStatus();
  return absl::FailedPreconditionError(
      "store " + service.name + (service.is_cluster ? " (node " + service.NameOf(node) + ")" : "") +
      " has the maxmemory-policy " + Quote(report.policy) +
      ", which would evict far pages; set it to noeviction");
}

std::vector<NodeId> OwnersOf(const Service& service) {
  std::vector<bool> owns(kMaxNodes);
  std::vector<NodeId> owners;
  const uint16_t slots = service.is_cluster ? kSlots : 1;
  for (uint16_t slot = 0; slot < slots; ++slot) {
    const NodeId node = service.OwnerOf(slot);
    if (!owns[node]) owners.push_back(node);
    owns[node] = true;
  }
  return owners;
}

// Finds out what is at the service's first node, and whether pages would be safe there.
absl::Status Inspect(Service& service) {
  absl::StatusOr<Client> client = Client::Open(service);
  if (!client.ok()) return client.status();
  const absl::StatusOr<Report> first = client->AskNode(0, service.timeout);
  if (!first.ok()) return first.status();
  service.is_cluster = first->in_cluster;
  FARMEM_RETURN_IF_ERROR(CheckPolicy(service, 0, *first));
  if (service.is_cluster) {
    FARMEM_RETURN_IF_ERROR(client->FetchOwners(0, service.timeout));
    std::vector<NodeId> nodes(service.nodes());
    std::iota(nodes.begin(), nodes.end(), 0);
    const auto reports = client->AskNodes(nodes, std::min(kBriefly, service.timeout));
    for (const NodeId node : nodes) {
      if (absl::IsPermissionDenied(reports[node].status())) return reports[node].status();
      if (reports[node].ok()) FARMEM_RETURN_IF_ERROR(CheckPolicy(service, node, *reports[node]));
    }
  } else if (first->is_replica) {
    return absl::FailedPreconditionError("store " + service.name +
                                         " is a replica; name its primary");
  }
  return absl::OkStatus();
}

class RedisStore final : public Store {
 public:
  static absl::StatusOr<std::unique_ptr<RedisStore>> Make(const StoreConfig& config,
                                                          std::unique_ptr<Service> service,
                                                          SlabLocks locks, Clock::time_point due) {
    absl::StatusOr<Client> client = Client::Open(*service);
    if (!client.ok()) return client.status();
    absl::StatusOr<Client> prober = Client::Open(*service);
    if (!prober.ok()) return prober.status();
    auto store = std::make_unique<RedisStore>(std::move(service), std::move(locks),
                                              *std::move(client), *std::move(prober));
    absl::StatusOr<std::unique_ptr<Keeper>> keeper =
        Keeper::Start(config, *store->service_, store->holdings_, due);
    if (!keeper.ok()) return keeper.status();
    store->keeper_ = *std::move(keeper);
    return store;
  }

  RedisStore(std::unique_ptr<Service> service, SlabLocks locks, Client client, Client prober)
      : service_(std::move(service)),
        holdings_(std::move(locks)),
        client_(std::move(client)),
        prober_(std::move(prober)) {}

  ~RedisStore() override {
    keeper_.reset();
    holdings_.RemoveAll();
    DeleteOrphans();
  }

  absl::Status Rehearse() { return client_.Rehearse(service_->timeout); }

  absl::StatusOr<std::unique_ptr<Queue>> OpenQueue(Lane) override {
    return MakeQueue(*service_, holdings_.directory());
  }

  // A name decides the node, so another name may find room, or a node that does not evict.
  absl::StatusOr<SlabId> Allocate() override {
    DeleteOrphans();
    const size_t owners = OwnersOf(*service_).size();
    std::set<NodeId> tried;
    absl::StatusOr<SlabId> slab;
    for (size_t draws = 0; tried.size() < owners && draws < 64 * owners; ++draws) {
      const absl::StatusOr<SlabName> name = SlabName::Make();
      if (!name.ok()) return name.status();
      if (!tried.insert(service_->OwnerOf(name->slot)).second) continue;
      slab = AllocateAs(*name);
      if (slab.ok() || absl::IsUnavailable(slab.status())) break;
    }
    return slab;
  }

  absl::Status Free(SlabId slab) override {
    if (!holdings_.Remove(slab)) {
      return ErrnoStatus(EINVAL,
                         "store " + service_->name + " cannot free a slab that is not held");
    }
    DeleteOrphans();
    return absl::OkStatus();
  }

  absl::StatusOr<Inheritance> Share() override {
    absl::StatusOr<Inheritance> share = holdings_.Share();
    if (!share.ok()) return share;
    const TicketEnd end = {keeper_->due_for_heir(), service_->nodes(), service_->is_cluster};
    std::string ticket;
    for (NodeId node = 0; node < end.nodes; ++node) ticket += BytesIn(service_->AddressOf(node));
    for (uint16_t slot = 0; service_->is_cluster && slot < kSlots; ++slot) {
      const NodeId owner = service_->OwnerOf(slot);
      ticket += BytesIn(owner < end.nodes ? owner : NodeId{0});
    }
    share->ticket = ticket.append(share->ticket).append(BytesIn(end));
    return share;
  }

  absl::StatusOr<size_t> Thaw(std::span<SlabId> slabs) override {
    DeleteOrphans();
    return holdings_.MoveUnsharedToFront(slabs);
  }

  bool nearly_full() const override { return nearly_full_; }

  absl::StatusOr<Health> Probe(Duration patience) override {
    const std::lock_guard lock(probing_);
    const Clock::time_point start = Clock::now();
    uint64_t used = 0;
    uint64_t most = 0;
    for (const absl::StatusOr<Report>& report : prober_.AskNodes(OwnersOf(*service_), patience)) {
      if (!report.ok()) return report.status();
      used += report->used_bytes;
      most += report->most_bytes;
    }
    const absl::StatusOr<std::vector<SlabName>> lost =
        prober_.Lost(holdings_.Sample(64), patience - (Clock::now() - start));
    if (!lost.ok()) return lost.status();
    // One that was freed meanwhile is not lost.
    if (std::ranges::any_of(*lost, [&](const SlabName& name) { return holdings_.Has(name); })) {
      return absl::DataLossError("store " + service_->name + " has lost pages of this process");
    }
    return Health{.load = most == 0 ? 0 : static_cast<double>(used) / static_cast<double>(most)};
  }

 private:
  absl::StatusOr<SlabId> AllocateAs(const SlabName& name) {
    const absl::StatusOr<Report> report = client_.AskOwner(name.slot, service_->timeout);
    if (!report.ok()) return report.status();
    FARMEM_RETURN_IF_ERROR(CheckPolicy(*service_, service_->OwnerOf(name.slot), *report));
    nearly_full_ = !report->HasRoom(kSlabSize + kHeadroom + report->most_bytes / 8);
    if (!report->HasRoom(kSlabSize + kHeadroom)) {
      return absl::ResourceExhaustedError("store " + service_->name +
                                          " is full; raise its maxmemory, or --local");
    }
    const absl::Status created = client_.Create(name, service_->timeout);
    absl::StatusOr<SlabId> slab = created.ok() ? holdings_.Add(name) : created;
    if (!slab.ok()) client_.Delete({&name, 1}, brief_patience()).IgnoreError();
    return slab;
  }

  Duration brief_patience() const { return std::min(kBriefly, service_->timeout); }
  void DeleteOrphans() { client_.Delete(holdings_.TakeOrphans(), brief_patience()).IgnoreError(); }

  const std::unique_ptr<Service> service_;
  Holdings holdings_;
  Client client_;
  std::mutex probing_;
  Client prober_;
  std::atomic<bool> nearly_full_ = false;
  std::unique_ptr<Keeper> keeper_;
};

}  // namespace
}  // namespace farmem::redis

namespace farmem {

absl::StatusOr<std::unique_ptr<Store>> OpenRedisStore(const Url& url, const StoreConfig& config) {
  const absl::StatusOr<std::vector<wire::Address>> addresses = wire::Resolve(url);
  if (!addresses.ok()) return addresses.status();
  std::unique_ptr<redis::Service> service;
  absl::Status status;
  for (const wire::Address& address : *addresses) {
    service = std::make_unique<redis::Service>(url, config);
    service->Learn(address);
    status = redis::Inspect(*service);
    if (!absl::IsUnavailable(status)) break;
  }
  FARMEM_RETURN_IF_ERROR(status);

  Fd names(memfd_create("farmem-redis", MFD_CLOEXEC));
  if (!names.valid()) return ErrnoStatus(errno, "store " + service->name + " needs memfd_create");
  SlabLocks locks(service->name, std::move(names));
  auto store = redis::RedisStore::Make(config, std::move(service), std::move(locks),
                                       Clock::now() + url.lease / 4);
  if (store.ok()) FARMEM_RETURN_IF_ERROR((*store)->Rehearse());
  return store;
}

absl::StatusOr<std::unique_ptr<Store>> InheritRedisStore(const Url& url, const StoreConfig& config,
                                                         Inheritance inheritance) {
  std::string_view ticket = inheritance.ticket;
  redis::TicketEnd end{};
  if (ticket.size() >= sizeof end) {
    std::memcpy(&end, ticket.end() - sizeof end, sizeof end);
    ticket.remove_suffix(sizeof end);
  }
  auto service = std::make_unique<redis::Service>(url, config);
  const size_t owners = end.is_cluster != 0 ? redis::kSlots : 0;
  if (!inheritance.descriptor.valid() || end.nodes == 0 ||
      ticket.size() < end.nodes * sizeof(wire::Address) + owners * sizeof(redis::NodeId)) {
    return absl::InvalidArgumentError("the share of store " + service->name + " is damaged");
  }
  service->is_cluster = end.is_cluster != 0;
  for (; end.nodes > 0; --end.nodes) service->Learn(redis::TakeFrom<wire::Address>(ticket));
  for (size_t slot = 0; slot < owners; ++slot) {
    service->SetOwner(slot, redis::TakeFrom<redis::NodeId>(ticket));
  }
  SlabLocks locks(service->name, std::move(inheritance.descriptor), ticket);
  return redis::RedisStore::Make(config, std::move(service), std::move(locks), end.due);
}

}  // namespace farmem
