#pragma once

#include "base/bounded_vector.h"
#include "transport/cluster/state.h"
#include "transport/cluster/thresholds.h"
#include "transport/fifo.h"

namespace farmem::cluster {

// Sends a read to one copy and a write to all, over one link for each session.
//
// Members work in the caller's buffers. So a transfer can leave a stalled member only after that
// member's queue has been destroyed. That is done only if some transfer could then go on elsewhere,
// or has timed out.
class ClusterQueue final : public Queue {
 public:
  // These two take the state's lock. Links are opened in the background.
  ClusterQueue(State& state, Lane lane);
  ~ClusterQueue() override;

  // Waits a short while for the links to the members that are up.
  void AwaitLinks();

  void Push(const Transfer& transfer) override { Add(transfer, kAnyCopy); }
  size_t Reap(std::span<Completion> completions) override;
  void Wait(std::span<const int> descriptors, Duration timeout) override;
  void Hurry() override;
  size_t copies() const override { return state_.most_copies; }

  // For the rebuilder: a transfer with one copy, which fails rather than wait for a member that is
  // down, and changes nothing in the table.
  void PushTo(const Transfer& transfer, size_t copy) { Add(transfer, copy); }

 private:
  static constexpr size_t kAnyCopy = kMaxCopies;
  using CopySet = std::bitset<kMaxCopies>;

  struct Operation {
    Transfer rest;  // A read may take its pages from several copies, one after the other.
    Slab* slab;
    size_t only;
    Duration since;   // Its last sign of progress.
    uint32_t pages;   // In flight.
    CopySet pending;  // In flight.
    CopySet refused;  // For lack of room.
    bool stored;

    bool is_write() const { return rest.direction == Direction::kWrite; }
  };
  // What is in flight on a link. Only this queue's thread uses it, so it needs no lock.
  struct Activity {
    size_t in_flight = 0;
    Duration progress_at{};
  };

  void Add(const Transfer& transfer, size_t only);
  void Dispatch(size_t id);
  // These choose the copies to use now. With none, the operation has ended or must wait.
  CopySet Route(Operation& operation, int& error);
  CopySet RouteRead(Operation& operation);
  CopySet RouteWrite(Operation& operation, int& error);
  Link& LinkTo(const Session& session) { return set_->links[state_.SlotOf(session)]; }
  bool CanSend(const Copy& copy);
  size_t Preference(const Session& session) const;

  void Collect(size_t slot, size_t limit);
  void CompletePart(size_t id, size_t index, int error);
  void Finish(size_t id, int error);
  void CheckForStall(size_t slot);
  bool GainsByAbort(const Operation& operation, const Session& session) const;
  void AbortLink(Lock& lock, size_t slot);

  State& state_;
  const std::shared_ptr<LinkSet> set_;
  std::vector<Activity> activity_;
  BoundedVector<size_t, kMaxSessions> active_;  // The links that may have transfers in flight.
  Stopwatch watch_;
  Duration next_check_{};
  const size_t seed_ = static_cast<size_t>(Clock::now().time_since_epoch().count());
  bool writes_time_out_ = false;

  std::vector<Operation> operations_;  // Its capacity is fixed.
  BoundedVector<uint16_t, kQueueDepth> unused_;
  Fifo<uint16_t, kQueueDepth> ready_;
  Fifo<uint16_t, kQueueDepth> parked_;
  Fifo<Completion, kQueueDepth> done_;
};

}  // namespace farmem::cluster
