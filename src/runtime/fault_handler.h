// The fault thread's work: it takes each fault from start to finish, without ever waiting for one.
#pragma once

#include "runtime/loader.h"

namespace farmem {

// Serving it could wait for the very thread that needs it.
[[noreturn]] void DieOfOwnFault();

class FaultHandler {
 public:
  FaultHandler(Workshop workshop, Queue& queue, PrefetchPolicy& policy);

  // Returns whether the fault is being served with small pages of its own.
  bool Accept(const Fault& fault);
  // Tries again the faults that could not be started. Call it when the bell has rung, and now and
  // then while any are parked.
  void RetryParked();
  bool Poll() { return loader_.Poll(); }

  bool has_buffers() const { return loader_.has_buffers(); }
  bool has_parked() const { return !parked_.empty(); }
  bool is_loading() const { return !loader_.idle(); }

 private:
  struct Pending {
    Fault fault;
    Clock::time_point since;
    bool reported = false;  // To the policy.
    bool counted = false;
    bool alone = false;
    bool marked = false;  // It has marked its page as wanted.
    uint32_t tries = 0;
  };

  // These return false if the fault has to wait. All but the first need the lock.
  bool Serve(Pending& pending);
  bool Start(Pending& pending, PageSet& zeros);
  bool StartZero(Pending& pending, Chunk& chunk, PageSet& zeros);
  bool WaitForPrefetcher(Pending& pending, Chunk& chunk);
  bool Park();

  void ServeOwnThread(PageNo page);
  void ServeUnknown(PageNo page);
  void ServeResident(const Pending& pending, Chunk& chunk);
  void FillZeros(PageNo chunk, const PageSet& pages);
  void Report(Pending& pending, const Chunk& chunk, Access::Kind kind);
  void ReportFirstTouch(Pending& pending, const Chunk& chunk, size_t pages);
  void Obey(const Fault& fault, SectionId id);
  void CountWait(Pending& pending, const Chunk& chunk);
  bool ShouldProtect(const Fault& fault, const Chunk& chunk);
  bool HasRoomFor(const Chunk& chunk, size_t pages) const;

  Pager& pager_;
  const Mover& mover_;
  Loader loader_;
  PrefetchList prefetches_;
  BoundedVector<Pending, 1024> parked_;
  uint32_t unprotected_ = 0;
};

}  // namespace farmem
