#include "runtime/threads.h"

#include <sched.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include <cerrno>

#include "base/poll_window.h"
#include "base/proc.h"
#include "runtime/activity.h"
#include "runtime/fault_handler.h"
#include "runtime/follower.h"
#include "runtime/prefetcher.h"
#include "runtime/reclaimer.h"
#include "runtime/tape_deck.h"
#include "transport/url.h"
#include "uffd/access.h"

namespace farmem {
namespace {

using std::chrono::microseconds;
using std::chrono::milliseconds;

// No program asks for this size, so a forked child gets back the very stacks that these threads
// had. For a new stack libc would call the program's malloc, which is still locked then.
constexpr size_t kStackBytes = kMiB + 13 * kPageSize;
constexpr uint64_t kTicksUntilIdle = 2;
constexpr Duration kFaultThreadPatience = milliseconds(250);
// How soon a sleeper sees a ring from one of the program's threads.
constexpr Duration kBackstop = milliseconds(1);

// How long the fault thread may poll. A server's misses come at random, with requests that hit in
// between, so the next fault gets much longer than its mean.
constexpr Duration kPollForPage = microseconds(150);
constexpr Duration kPollForFault = milliseconds(1);

absl::Status NoRoomForBuffers() {
  return absl::ResourceExhaustedError("no address space for paging buffers; raise ulimit -v");
}

}  // namespace

absl::StatusOr<std::unique_ptr<Threads>> Threads::Start(Pager& pager, Setup setup) {
  const FreedAfterFork freed;
  std::unique_ptr<Threads> threads(new Threads(pager, std::move(setup)));
  FARMEM_RETURN_IF_ERROR(
      threads->Spawn<&Threads::ReclaimerMain>("farmem-reclaim", pager.bell(Role::kProgram)));
  return threads;
}

Threads::Threads(Pager& pager, Setup setup)
    : pager_(pager),
      setup_(std::move(setup)),
      store_name_(HideSecrets(setup_.store.url)),
      serving_(!setup_.ticket) {
  setup_.store.start_thread =
      [this](const char* name, std::function<void()> main) -> absl::StatusOr<StoreConfig::Join> {
    const absl::StatusOr<pthread_t> handle = Launch(name, std::move(main));
    if (!handle.ok()) return handle.status();
    return StoreConfig::Join([thread = *handle] { pthread_join(thread, nullptr); });
  };
}

Threads::~Threads() {
  if (workers_.empty()) return;
  stopping_ = true;
  pager_.bell(Role::kReclaimer).Ring();
  pthread_join(workers_[0], nullptr);
}

absl::StatusOr<pthread_t> Threads::Launch(const char* name, std::function<void()> main) {
  struct Start {
    Threads* threads;
    const char* name;
    std::function<void()> main;
    std::atomic<uint32_t>* started;
  };
  const auto run = [](void* argument) -> void* {
    const std::unique_ptr<Start> start(static_cast<Start*>(argument));
    Threads& threads = *start->threads;
    allocates_for_generation = true;
    if (threads.setup_.on_start != nullptr) threads.setup_.on_start();
    Doorbell::AdmitThisThread();
    LogThroughProgramsDescriptors();
    UseProcDirectory(threads.handles_[Handles::kProc]);
    prctl(PR_SET_NAME, start->name);
    {
      const Pager::Lock lock(threads.pager_);
      threads.pager_.runtime_threads.Push(static_cast<uint32_t>(gettid()));
    }
    *start->started = 1;
    FutexWake(*start->started);
    start->main();
    return nullptr;
  };

  std::atomic<uint32_t> started = 0;
  auto* const start = new Start{this, name, std::move(main), &started};
  pthread_t handle{};
  int error = EINVAL;
  // The program's thread-local variables are taken out of the stack, and may not fit.
  for (size_t bytes = kStackBytes; error == EINVAL && bytes < kGiB; bytes *= 4) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, bytes);
    error = pthread_create(&handle, &attributes, run, start);
    pthread_attr_destroy(&attributes);
  }
  if (error != 0) {
    delete start;
    return absl::AbortedError(
        error == EINVAL ? "it can start no thread after unsharing its pid namespace; fork first"
                        : std::string("cannot start a paging thread: ") + ErrnoText(error) +
                              "; raise ulimit -u or -v");
  }
  while (started == 0) FutexWait(started, 0);
  return handle;
}

template <void (Threads::*kMain)()>
absl::Status Threads::Spawn(const char* name, Doorbell& waiter) {
  FARMEM_RETURN_IF_ERROR(Launch(name, [this] {
                           workers_.Push(pthread_self());
                           (this->*kMain)();
                         }).status());
  while (ready_for_ != &waiter) waiter.Sleep();
  ready_for_ = nullptr;
  return start_status_;
}

void Threads::ReportReady(Doorbell& waiter, const absl::Status& status) {
  start_status_ = status;
  ready_for_ = &waiter;
  waiter.Ring();
}

// The program may have moved to a namespace that has no way to the store. Returns whether this
// thread is in the one that has, as far as can be told.
bool Threads::EnterStoresNetwork() {
  if (setup_.store.url.find("://") == std::string::npos) return true;
  Fd here = OpenInProc("thread-self/ns/net");
  int& wanted = handles_[Handles::kNetwork];
  if (wanted < 0) wanted = here.Release();
  struct stat ours {};
  struct stat stores {};
  return fstat(here.get(), &ours) != 0 || fstat(wanted, &stores) != 0 ||
         ours.st_ino == stores.st_ino || setns(wanted, CLONE_NEWNET) == 0;
}

absl::Status Threads::OpenTheStore() {
  const bool in_network = EnterStoresNetwork();
  for (size_t name = Handles::kFirstStore; name < Handles::kCount; ++name)
    setup_.store.reserved.push_back(handles_[name]);
  absl::StatusOr<std::unique_ptr<Store>> store =
      setup_.ticket ? InheritStore(setup_.store, {handles_.Take(Handles::kShare), *setup_.ticket})
                    : OpenStore(setup_.store);
  // Opening a queue would try for the whole of the store's timeout.
  if (!in_network && !(store.ok() && (*store)->Probe(std::chrono::seconds(1)).ok())) {
    return absl::UnavailableError("store " + store_name_ +
                                  " cannot be reached from its network namespace; use a file: or "
                                  "shm: store");
  }
  if (!store.ok()) return store.status();
  store_ = *std::move(store);
  return absl::OkStatus();
}

absl::Status Threads::OpenEverything() {
  if (setup_.open_table) {
    const absl::StatusOr<Handles> handles = setup_.open_table();
    if (!handles.ok()) return handles.status();
    handles_ = *handles;
  } else {
    FARMEM_RETURN_IF_ERROR(LeaveProgramsDescriptors(handles_));
  }
  // What is opened now still serves after the program has given up its rights, and its children.
  const auto hold = [&](Handles::Name name, const auto& open) {
    if (handles_[name] < 0) handles_[name] = open().Release();
  };
  hold(Handles::kDevice, OpenUserfaultDevice);
  hold(Handles::kProc, [] { return OpenInProc(".", O_PATH); });
  if (setup_.stats != nullptr) hold(Handles::kStats, [&] { return setup_.stats->Open(); });
  UseProcDirectory(handles_[Handles::kProc]);

  absl::StatusOr<Userfault> userfault = handles_[Handles::kUserfault] >= 0
                                            ? Userfault(handles_.Take(Handles::kUserfault))
                                            : Userfault::Open(handles_[Handles::kDevice]);
  if (!userfault.ok()) return userfault.status();
  absl::StatusOr<std::unique_ptr<Mover>> mover =
      Mover::Open(*std::move(userfault), setup_.path, handles_.Take(Handles::kPagemap));
  if (!mover.ok()) return mover.status();
  mover_ = *std::move(mover);
  mover_->events().OnChange([this] { pager_.bell(Role::kReclaimer).Ring(); });
  pager_.Equip(*mover_, setup_.local_pages);
  FARMEM_RETURN_IF_ERROR(OpenTheStore());

  absl::StatusOr<std::unique_ptr<PrefetchPolicy>> policy =
      MakePolicy(setup_.prefetch, setup_.local_pages);
  if (policy.ok() && setup_.deck != nullptr)
    policy = setup_.deck->Load(*std::move(policy), setup_.local_pages);
  if (!policy.ok()) return policy.status();
  policy_ = *std::move(policy);

  for (const Role role : {Role::kFaultThread, Role::kPrefetcher, Role::kReclaimer}) {
    FARMEM_RETURN_IF_ERROR(pager_.bell(role).OpenDescriptor());
  }
  // These inherit the new descriptor table.
  Doorbell& bell = pager_.bell(Role::kReclaimer);
  FARMEM_RETURN_IF_ERROR(Spawn<&Threads::FaultMain>("farmem-fault", bell));
  FARMEM_RETURN_IF_ERROR(Spawn<&Threads::PrefetchMain>("farmem-prefetch", bell));
  return Spawn<&Threads::MonitorMain>("farmem-monitor", bell);
}

void Threads::ReclaimerMain() {
  const absl::Status opened = OpenEverything();
  {
    const absl::StatusOr<std::unique_ptr<Queue>> queue =
        opened.ok() ? store_->OpenQueue(Lane::kWriteBack) : opened;
    if (queue.ok()) write_back_ = queue->get();
    ReportReady(pager_.bell(Role::kProgram), queue.status());
    if (queue.ok()) Reclaim(**queue);
  }

  // Descriptors must be closed where they live.
  stopping_ = true;
  for (const Role role : {Role::kFaultThread, Role::kPrefetcher}) pager_.bell(role).Ring();
  monitor_bell_.Ring();
  Activity::Note();
  for (size_t i = 1; i < workers_.size(); ++i) pthread_join(workers_[i], nullptr);
  for (const Role role : {Role::kFaultThread, Role::kPrefetcher, Role::kReclaimer}) {
    pager_.bell(role).CloseDescriptor();
  }
  store_.reset();
  {
    const Pager::Lock lock(pager_);
    pager_.events = nullptr;
    pager_.policy = nullptr;
  }
  mover_.reset();
  handles_.Close();
}

void Threads::Serve() {
  serving_ = true;
  pager_.bell(Role::kFaultThread).Ring();
}

void Threads::Reclaim(Queue& queue) {
  const auto reclaimer =
      std::make_unique<Reclaimer>(Workshop{pager_, *mover_, store_name_}, *store_, queue);
  StatsTimer timer(pager_, setup_.stats, handles_[Handles::kStats]);
  Doorbell& bell = pager_.bell(Role::kReclaimer);
  while (!stopping_) {
    const Duration patience = timer.Tick();
    if (setup_.deck != nullptr) setup_.deck->Tick();
    const bool ran_errand = RunErrand();
    if (reclaimer->Step() || ran_errand) continue;
    if (reclaimer->is_writing()) {
      bell.Sleep(queue, -1, kBackstop);
    } else {
      bell.Sleep(reclaimer->awaits_pins() ? kBackstop : patience);
    }
  }
}

void Threads::Run(Errand errand) {
  errand_ = &errand;
  pager_.bell(Role::kReclaimer).Ring();
  while (errand_ != nullptr) pager_.bell(Role::kProgram).Sleep();
}

bool Threads::RunErrand() {
  Errand* const errand = errand_;
  if (errand == nullptr) return false;
  (*errand)(*mover_, *store_);
  errand_ = nullptr;
  pager_.bell(Role::kProgram).Ring();
  return true;
}

void Threads::FaultMain() {
  fault_thread_ = static_cast<uint32_t>(gettid());
  const absl::StatusOr<std::unique_ptr<Queue>> queue = store_->OpenQueue(Lane::kDemand);
  if (!queue.ok()) return ReportReady(pager_.bell(Role::kReclaimer), queue.status());
  const auto handler =
      std::make_unique<FaultHandler>(Workshop{pager_, *mover_, store_name_}, **queue, *policy_);
  if (!handler->has_buffers())
    return ReportReady(pager_.bell(Role::kReclaimer), NoRoomForBuffers());
  ReportReady(pager_.bell(Role::kReclaimer), absl::OkStatus());

  Doorbell& bell = pager_.bell(Role::kFaultThread);
  while (!serving_ && !stopping_) bell.Sleep();
  Events& events = mover_->events();
  std::array<Fault, Userfault::kMostMessages> faults;
  Follower follower;
  PollWindow for_page(kPollForPage);
  PollWindow for_fault(kPollForFault);
  PollWindow* awaited = nullptr;
  Clock::time_point retry_at;
  bool alone = false;
  while (!stopping_) {
    fault_loops_.store(fault_loops_.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    if (handler->has_parked() && (bell.WasRung() || Clock::now() >= retry_at)) {
      handler->RetryParked();
      retry_at = Clock::now() + kBackstop;
    }
    const size_t count = events.Read(faults);
    if (count > 0) Activity::Note();
    if (count > 0 && awaited == &for_fault) for_fault.End();
    for (const Fault& fault : std::span(faults).first(count)) {
      alone = handler->Accept(fault);
      follower.OnFault(fault.thread, alone);
    }
    const bool polled = handler->Poll();
    if (polled && awaited == &for_page) for_page.End();

    if (count > 0 || polled) {
      // A thread that shares this core needs it now.
      awaited = handler->is_loading()            ? &for_page
                : alone && !follower.following() ? &for_fault
                                                 : nullptr;
      if (awaited != nullptr) awaited->Begin();
    }
    if (events.has_faults()) continue;
    if (awaited == nullptr || !awaited->IsOpen()) {
      bell.Sleep(**queue, mover_->userfault().descriptor(),
                 handler->has_parked() ? kBackstop : kForever);
      retry_at = {};
    } else if (awaited == &for_fault) {
      sched_yield();
    }
  }
}

void Threads::PrefetchMain() {
  const absl::StatusOr<std::unique_ptr<Queue>> queue = store_->OpenQueue(Lane::kPrefetch);
  if (!queue.ok()) return ReportReady(pager_.bell(Role::kReclaimer), queue.status());
  const auto prefetcher =
      std::make_unique<Prefetcher>(Workshop{pager_, *mover_, store_name_}, **queue);
  if (!prefetcher->has_buffers())
    return ReportReady(pager_.bell(Role::kReclaimer), NoRoomForBuffers());
  ReportReady(pager_.bell(Role::kReclaimer), absl::OkStatus());

  Doorbell& bell = pager_.bell(Role::kPrefetcher);
  while (!stopping_) {
    prefetcher->Admit();
    if (prefetcher->Poll()) continue;
    if (prefetcher->is_loading()) {
      bell.Sleep(**queue, -1, kForever);
    } else {
      bell.Sleep();
    }
  }
}

void Threads::MonitorMain() {
  ReportReady(pager_.bell(Role::kReclaimer), absl::OkStatus());
  for (uint64_t quiet_ticks = 0; !stopping_;) {
    monitor_bell_.Sleep(std::chrono::seconds(1));
    quiet_ticks = Activity::Take() || !serving_ ? 0 : quiet_ticks + 1;
    if (stopping_ || !serving_ || IsFaultThreadStuck()) continue;
    const bool idle = quiet_ticks >= kTicksUntilIdle;
    const bool wants_more = setup_.on_tick != nullptr && setup_.on_tick(idle);
    if (idle && !wants_more) Activity::Await();
  }
}

// It cannot see a fault of its own, so the monitor looks for one when it leaves a message unread.
bool Threads::IsFaultThreadStuck() {
  const uint64_t loops = fault_loops_;
  if (!mover_->userfault().IsReadable()) return false;
  monitor_bell_.Sleep(kFaultThreadPatience);
  if (stopping_) return true;
  if (loops != fault_loops_) return false;
  mover_->events().Inspect([&](const Fault& fault) {
    if (fault.thread == fault_thread_) DieOfOwnFault();
  });
  return true;
}

}  // namespace farmem
