// The fault thread, the prefetch thread, the reclaimer and the monitor: how they start, spin and
// sleep.
#pragma once

#include <pthread.h>

#include <memory>

#include "runtime/crew.h"
#include "runtime/descriptors.h"
#include "runtime/pager.h"
#include "runtime/stats.h"

namespace farmem {

class TapeDeck;

class Threads final : public Crew {
 public:
  struct Setup {
    StoreConfig store;
    std::string prefetch = "auto";
    size_t local_pages = 0;
    const Stats* stats = nullptr;
    TapeDeck* deck = nullptr;
    Mover::Path path = Mover::Path::kBest;
    // Gives the first thread its descriptor table, and returns the handles in it.
    std::function<absl::StatusOr<Handles>()> open_table;
    // In a forked child: the ticket of its Inheritance. No fault is read there until Serve.
    std::optional<std::string> ticket;
    // Runs first on each new thread.
    void (*on_start)() = nullptr;
    // Runs about once a second, on a thread that may wait for the workers. Once the program is idle
    // it runs again only if it returns true.
    bool (*on_tick)(bool idle) = nullptr;
  };

  // The threads inherit the caller's signal mask. Returns when all are ready. Fails with
  // kAborted if the kernel would make no thread.
  static absl::StatusOr<std::unique_ptr<Threads>> Start(Pager& pager, Setup setup);
  // For when no memory is paged any more.
  ~Threads() override;

  void Serve();
  void Run(Errand errand) override;
  Queue& idle_queue() override { return *write_back_; }
  void AwaitProgress() override { pager_.bell(Role::kProgram).Sleep(); }

  // For errands.
  const Handles& handles() const { return handles_; }
  const std::string& store_name() const { return store_name_; }

 private:
  Threads(Pager& pager, Setup setup);

  absl::StatusOr<pthread_t> Launch(const char* name, std::function<void()> main);
  template <void (Threads::*kMain)()>
  absl::Status Spawn(const char* name, Doorbell& waiter);
  void ReportReady(Doorbell& waiter, const absl::Status& status);
  absl::Status OpenEverything();
  bool EnterStoresNetwork();
  absl::Status OpenTheStore();

  void ReclaimerMain();
  void FaultMain();
  void PrefetchMain();
  void MonitorMain();
  bool IsFaultThreadStuck();
  void Reclaim(Queue& queue);
  bool RunErrand();

  Pager& pager_;
  Setup setup_;
  std::string store_name_;
  std::unique_ptr<Mover> mover_;
  std::unique_ptr<Store> store_;
  std::unique_ptr<PrefetchPolicy> policy_;
  Handles handles_;
  Queue* write_back_ = nullptr;
  BoundedVector<pthread_t, 4> workers_;
  Doorbell monitor_bell_;

  absl::Status start_status_;
  std::atomic<Doorbell*> ready_for_ = nullptr;
  std::atomic<Errand*> errand_ = nullptr;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> serving_;
  uint32_t fault_thread_ = 0;
  std::atomic<uint64_t> fault_loops_ = 0;
};

}  // namespace farmem
