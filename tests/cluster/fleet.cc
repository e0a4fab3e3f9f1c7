#include "fleet.h"

#include <cerrno>
#include <cstring>
#include <random>
#include <thread>

#include "transport/queue_support.h"

namespace farmem::testing {
namespace {

constexpr std::chrono::milliseconds kTick(1);

class FakeStore final : public Store {
 public:
  // Under the server's lock.
  FakeStore(FakeServer& server, Duration timeout)
      : server_(server), life_(server.life), timeout_(timeout) {
    ++server_.clients;
  }
  ~FakeStore() override {
    const std::lock_guard lock(server_.mutex);
    --server_.clients;
    slabs_.clear();
  }

  absl::StatusOr<std::unique_ptr<Queue>> OpenQueue(Lane) override {
    std::unique_lock lock(server_.mutex);
    FARMEM_RETURN_IF_ERROR(Reach(lock, timeout_));
    return std::make_unique<FakeQueue>(*this);
  }

  absl::StatusOr<SlabId> Allocate() override {
    std::unique_lock lock(server_.mutex);
    FARMEM_RETURN_IF_ERROR(Reach(lock, timeout_));
    if (Used() >= server_.capacity) return absl::ResourceExhaustedError("the fake is full");
    uint32_t id = 0;
    while (slabs_.contains(SlabId(id))) ++id;
    server_.all.push_back(slabs_[SlabId(id)] = std::make_shared<FakeServer::Slab>());
    nearly_full_ = Used() + 1 >= server_.capacity;
    return SlabId(id);
  }

  absl::Status Free(SlabId slab) override {
    std::unique_lock lock(server_.mutex);
    FARMEM_RETURN_IF_ERROR(Reach(lock, timeout_));
    FARMEM_CHECK(slabs_.erase(slab) == 1);
    return absl::OkStatus();
  }

  absl::StatusOr<Inheritance> Share() override { return absl::UnimplementedError("a fake"); }
  absl::StatusOr<size_t> Thaw(std::span<SlabId> slabs) override { return slabs.size(); }
  bool nearly_full() const override { return nearly_full_; }

  absl::StatusOr<Health> Probe(Duration max_wait) override {
    std::unique_lock lock(server_.mutex);
    FARMEM_RETURN_IF_ERROR(Reach(lock, max_wait));
    return Health{static_cast<double>(Used()) / static_cast<double>(server_.capacity),
                  server_.draining};
  }

  absl::Status Gather(std::span<const Stripe> stripes, size_t field_bytes,
                      std::byte* output) override {
    std::unique_lock lock(server_.mutex);
    FARMEM_RETURN_IF_ERROR(Reach(lock, timeout_));
    if (!server_.offloads) return Store::Gather(stripes, field_bytes, output);
    for (const Stripe& stripe : stripes) {
      for (size_t i = 0; i < stripe.count * field_bytes; ++i) {
        const size_t at = stripe.offset + i / field_bytes * stripe.stride + i % field_bytes;
        *output++ =
            slabs_.at(stripe.slab)->pages[static_cast<uint32_t>(at / kPageSize)][at % kPageSize];
      }
    }
    return absl::OkStatus();
  }

  static absl::Status Reach(FakeServer& server, std::unique_lock<std::mutex>& lock,
                            Duration max_wait) {
    for (const auto end = Clock::now() + max_wait; server.silent && Clock::now() < end;) {
      lock.unlock();
      std::this_thread::sleep_for(kTick);
      lock.lock();
    }
    return server.silent || server.dead ? absl::UnavailableError("cannot reach the fake")
                                        : absl::OkStatus();
  }

 private:
  class FakeQueue final : public Queue {
   public:
    explicit FakeQueue(FakeStore& store) : store_(store), server_(store.server_) {}
    ~FakeQueue() override {
      const std::lock_guard lock(server_.mutex);
      for (const Transfer& it : pushed_) {
        for (uint32_t i = 0; it.direction == Direction::kWrite && i < it.pages; ++i) {
          server_.late.push_back({store_.slabs_.at(it.slab), it.first_page + i, {}});
          std::memcpy(server_.late.back().bytes.data(), it.buffer + i * kPageSize, kPageSize);
        }
      }
    }

    void Push(const Transfer& transfer) override {
      FARMEM_CHECK(pushed_.size() < kQueueDepth);
      pushed_.push_back(transfer);
    }

    // One at a time, so that other threads come in between.
    size_t Reap(std::span<Completion> completions) override {
      const std::lock_guard lock(server_.mutex);
      if (pushed_.empty() || completions.empty() || server_.silent) return 0;
      std::swap(pushed_[random_() % pushed_.size()], pushed_.back());
      completions[0] = {pushed_.back().tag, Perform(pushed_.back())};
      pushed_.pop_back();
      return 1;
    }

    void Wait(std::span<const int> descriptors, Duration timeout) override {
      if (!server_.With([](FakeServer& it) { return it.silent; })) return;
      SleepUntil({}, descriptors, std::min<Duration>(timeout, kTick));
    }

   private:
    int Perform(const Transfer& transfer) {
      if (server_.dead || server_.life != store_.life_) return ECONNRESET;
      const bool is_read = transfer.direction == Direction::kRead;
      if (!is_read && server_.refuses_writes) return ENOSPC;
      (is_read ? server_.pages_read : server_.pages_written) += transfer.pages;
      for (uint32_t i = 0; i < transfer.pages; ++i) {
        std::byte* const far =
            store_.slabs_.at(transfer.slab)->pages[transfer.first_page + i].data();
        std::byte* const near = transfer.buffer + i * kPageSize;
        std::memcpy(is_read ? near : far, is_read ? far : near, kPageSize);
      }
      return 0;
    }

    FakeStore& store_;
    FakeServer& server_;
    std::vector<Transfer> pushed_;
    std::minstd_rand random_;
  };

  absl::Status Reach(std::unique_lock<std::mutex>& lock, Duration max_wait) {
    FARMEM_RETURN_IF_ERROR(Reach(server_, lock, max_wait));
    return server_.life == life_ ? absl::OkStatus() : absl::DataLossError("the fake restarted");
  }

  size_t Used() {
    std::erase_if(server_.all, [](const auto& it) { return it.expired(); });
    return server_.all.size();
  }

  FakeServer& server_;
  const size_t life_;
  const Duration timeout_;
  std::map<SlabId, std::shared_ptr<FakeServer::Slab>> slabs_;
  bool nearly_full_ = false;
};

}  // namespace

void FakeServer::Kill() {
  const std::lock_guard lock(mutex);
  dead = true;
  silent = false;
  ++life;
  all.clear();
}

void FakeServer::Start() {
  const std::lock_guard lock(mutex);
  dead = draining = false;
}

void FakeServer::Silence(bool on) {
  const std::lock_guard lock(mutex);
  silent = on;
}

void FakeServer::DeliverLateWrites() {
  const std::lock_guard lock(mutex);
  for (const LateWrite& write : std::exchange(late, {})) {
    if (const auto slab = write.slab.lock()) slab->pages[write.page] = write.bytes;
  }
}

size_t FakeServer::slabs() {
  const std::lock_guard lock(mutex);
  return static_cast<size_t>(std::ranges::count_if(all, [](auto& it) { return !it.expired(); }));
}

bool FakeServer::Holds(uint32_t first_page, const Pages& pages) {
  const std::lock_guard lock(mutex);
  return std::ranges::any_of(all, [&](const std::weak_ptr<Slab>& weak) {
    const std::shared_ptr<Slab> slab = weak.lock();
    for (uint32_t i = 0; slab != nullptr && i < pages.count(); ++i) {
      const auto page = slab->pages.find(first_page + i);
      if (page == slab->pages.end()) return false;
      if (std::memcmp(page->second.data(), pages.at(i), kPageSize) != 0) return false;
    }
    return slab != nullptr;
  });
}

Fleet::Fleet(size_t count, size_t replicas, Duration timeout) : servers(count) {
  SetLogLevel(LogLevel::kError);
  for (size_t i = 0; i < count; ++i)
    config.url += (i == 0 ? "rdma://" : ",rdma://") + std::to_string(i);
  config.replicas = replicas;
  config.timeout = timeout;
}

Fleet::~Fleet() {
  for (FakeServer& server : servers) server.Silence(false);
}

absl::Status Fleet::TryOpen() {
  const auto open = [this](const StoreConfig& it) -> absl::StatusOr<std::unique_ptr<Store>> {
    FakeServer& server = servers[std::stoul(it.url.substr(it.url.rfind('/') + 1))];
    std::unique_lock lock(server.mutex);
    FARMEM_RETURN_IF_ERROR(FakeStore::Reach(server, lock, it.timeout));
    return std::make_unique<FakeStore>(server, it.timeout);
  };
  absl::StatusOr<std::unique_ptr<Store>> opened = OpenCluster(config, {.open = open});
  if (!opened.ok()) return opened.status();
  store = *std::move(opened);
  writer = Must(store->OpenQueue(Lane::kWriteBack));
  reader = Must(store->OpenQueue(Lane::kDemand));
  return absl::OkStatus();
}

void Fleet::Open() { REQUIRE(TryOpen() == absl::OkStatus()); }

std::vector<FakeServer*> Fleet::Holders(uint32_t first_page, const Pages& pages) {
  std::vector<FakeServer*> holders;
  for (FakeServer& server : servers) {
    if (server.Holds(first_page, pages)) holders.push_back(&server);
  }
  return holders;
}

std::vector<FakeServer*> Fleet::AwaitHolders(uint32_t first_page, const Pages& pages,
                                             size_t count) {
  std::vector<FakeServer*> holders;
  REQUIRE(Eventually([&] { return (holders = Holders(first_page, pages)).size() == count; }));
  return holders;
}

}  // namespace farmem::testing
