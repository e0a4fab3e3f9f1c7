#include "runtime/process/process.h"

#include <dlfcn.h>
#include <fcntl.h>

#include <climits>
#include <clocale>
#include <cstdlib>

#include "base/parse.h"
#include "base/proc.h"
#include "runtime/process/call_site.h"
#include "runtime/process/heap.h"
#include "runtime/process/large_blocks.h"
#include "runtime/process/libc.h"
#include "runtime/process/near.h"
#include "runtime/process/unpaged.h"
#include "runtime/tape_deck.h"
#include "transport/url.h"

namespace farmem {
namespace {

constinit std::atomic<bool> has_last_words = false;

// glibc ends the process when this count of threads reaches zero.
constinit std::atomic<unsigned*> thread_count = nullptr;
constinit std::atomic<unsigned> uncounted_threads = 0;

void DiscountOurThreads() {
  if (unsigned* const count = thread_count)
    std::atomic_ref(*count) -= uncounted_threads.exchange(0);
}

void OnThreadStart() {
  stay_near = is_runtime_thread = true;
  // The program's locale is in far memory. This one is static.
  uselocale(newlocale(LC_ALL_MASK, "C", nullptr));
}

// Ends the process for a setting that is wrong, but not for one that a descendant has lost.
bool CanUse(const absl::Status& status, const char* variable = "") {
  if (status.ok()) return true;
  const std::string message = variable + std::string(status.message());
  if (secure_getenv(kCheckedVariable) == nullptr && !absl::IsPermissionDenied(status))
    DieWith(message);
  Log(LogLevel::kInfo, "%s", message.c_str());
  return false;
}

std::string Absolute(const std::string& path) {
  std::array<char, PATH_MAX> directory;
  if (path.empty() || path.starts_with('/') || getcwd(directory.data(), PATH_MAX) == nullptr) {
    return path;
  }
  return std::string(directory.data()) + "/" + path;
}

}  // namespace

Process::Process() : pager_(new Pager(ledger_)), space_(new AddressSpace(*pager_)) {
  RememberStandardError();
}

Process& Process::Get() {
  if (instance_ == nullptr) instance_ = new Process();
  // Before libc is set up there is no environment to read.
  if (!instance_->options_ && environ != nullptr) instance_->Configure();
  return *instance_;
}

void Process::Configure() {
  absl::StatusOr<Options> options = OptionsFromEnvironment(secure_getenv);
  if (!options.ok()) Die(options.status());
  SetLogLevel(options->log_level);
  absl::StatusOr<StoreConfig> store = ConfigureStore(*options);
  if (CanUse(store.status())) store_ = *std::move(store);
  stays_in_ram_ = store.status();
  if (!CanUse(CheckPolicyName(options->prefetch), "FARMEM_PREFETCH: ")) options->prefetch = "auto";
  if (!CanUse(SettleTapePaths(*options))) options->record_path = options->tape_path = "";
  options->stats_path = Absolute(options->stats_path);
  options_ = *std::move(options);

  if (secure_getenv(kWarnedVariable) == nullptr) WarnOfMistypedVariables(environ);
  stats_.emplace(options_->stats_path, program_invocation_short_name);
  NoteInheritedFilter();
  if (may_use_files_) {
    CanUse(stats_->CheckWritable());
    owner_ = getpid();
  }
  if (!options_->record_path.empty() || !options_->tape_path.empty()) {
    const char* const run = secure_getenv(kRunVariable);
    deck_ =
        new TapeDeck(*pager_, *options_, run != nullptr ? run : "", program_invocation_short_name);
    ledger_.allocations.emplace();
    naming_ = true;
  }
  ConfigureSites();
  has_last_words = stats_->has_file() || deck_ != nullptr || sites_ != nullptr;
}

void Process::ConfigureSites() {
  if (const char* const profile = secure_getenv(kProfileVariable)) profile_path_ = profile;
  if (options_->plan_path.empty() && profile_path_.empty()) return;
  absl::StatusOr<Plan> plan = options_->plan_path.empty()
                                  ? Plan()
                                  : LoadPlan(options_->plan_path, LocalPages() * kPageSize);
  if (!CanUse(plan.status())) return;
  if (plan->sections.empty() && profile_path_.empty()) return;
  sites_ = new Sites(*std::move(plan));
  naming_ = has_sites_ = true;
}

void Process::NoteSite(void* block, size_t bytes) {
  if (!has_sites_ || bytes < Sites::kSmallest) return;
  // The gate must not read the caller's stack.
  const auto site = std::make_unique<CallSite>(FindCallSite(bytes));
  With([block, bytes, known = site.get()](Process& process) {
    process.sites_->Add(PageRange::Covering(block, bytes), *known);
  });
}

void Process::ForgetSites(PageRange range) {
  With([range](Process& process) { process.sites_->Remove(range); });
}

void Process::ReportSites() const {
  if (sites_ == nullptr || !IsPaging()) return;
  if (sites_->IsForeign()) {
    Log(LogLevel::kWarn, "the plan %s names no allocation of this program; run 'farmem tune' on it",
        Quote(options_->plan_path).c_str());
  }
  if (profile_path_.empty()) return;
  const std::string text = FormatProfile(sites_->Report());
  const Fd file(open(profile_path_.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC));
  if (write(file.get(), text.data(), text.size()) != std::ssize(text)) {
    Log(LogLevel::kWarn, "cannot add to the profile %s; make room there",
        Quote(profile_path_).c_str());
  }
}

void Process::Name(void* block, size_t bytes) {
  if (block == nullptr) return;
  With([=](Process& process) {
    const Pager::Lock lock(*process.pager_);
    if (process.ledger_.allocations) process.ledger_.allocations->Add(PageNo::Of(block), bytes);
  });
  NoteSite(block, bytes);
}

void Process::BeginTape() {
  if (deck_ == nullptr) return;
  Start();
  threads_->Run([&](const Mover&, Store&) { deck_->Rewind(); });
}

void Process::EndTape() {
  if (deck_ != nullptr && IsPaging()) threads_->Run([&](const Mover&, Store&) { deck_->Stop(); });
}

void Process::Load() {
  {
    const NearScope near;
    thread_count = static_cast<unsigned*>(dlvsym(RTLD_DEFAULT, "__nptl_nthreads", "GLIBC_PRIVATE"));
  }
  ForHeap([](Process& process) {
    if (!process.options_) process.Configure();
    large_blocks::NoteLimits();
    DiscountOurThreads();
  });
}

void Process::Unload() {
  if (stay_near || !(IsPaging() || (may_use_files_ && (has_last_words || unpaged::IsLikely()))))
    return;
  With([](Process& process) {
    if (process.IsOwnProcess() && !std::exchange(process.has_ended_, true)) process.SayLastWords();
  });
}

void Process::SayLastWords() {
  EndTape();
  if (deck_ != nullptr && !IsPaging()) deck_->WarnIfRunMadeNoTape();
  if (may_use_files_) ReportSites();
  const auto report = [&](int stats_file) {
    Stats::Buffer buffer;
    return !stats_->has_file() ||
           stats_->Append(stats_->Line(*pager_, IsPaging(), buffer), stats_file);
  };
  if (may_use_files_ && unpaged::IsWatched() && !warned_of_ram_) {
    const size_t bytes = UnmanagedBytes(*pager_, IsPaging());
    if (bytes > kMinLocalBytes) unpaged::Check(bytes, LocalPages() * kPageSize);
  }
  if (!IsPaging()) {
    report(reserved_.Checked()[Handles::kStats]);
  } else if (stats_->has_file() && !(may_use_files_ && stats_->IsReachable() && report(-1))) {
    // The reclaimer may be waiting for the store, so this is the last resort.
    threads_->Run([&](const Mover&, Store&) { report(threads_->handles()[Handles::kStats]); });
  }
}

// On the monitor's thread.
bool Process::Tick(bool idle) {
  static constinit size_t last_bytes = 0;
  if (!IsPaging() || !heap::Decay(idle)) return true;
  if (!unpaged::IsWatched()) return false;
  // One look may fall between a change and the ledger's note of it.
  const size_t bytes = UnmanagedBytes(UnguardedPager(), true);
  const size_t before = std::exchange(last_bytes, bytes);
  unpaged::Check(std::min(before, bytes), *instance_->options_->local_bytes);
  return bytes > before + kMiB;
}

size_t Process::LocalPages() {
  if (!options_->local_bytes) {
    // Only a process that outgrows its budget is recorded.
    constexpr size_t kWhenRecording = 64 * kMiB;
    options_->local_bytes = options_->record_path.empty() ? AutomaticLocalBytes() : kWhenRecording;
  }
  return *options_->local_bytes / kPageSize;
}

bool Process::WouldPage(size_t more_pages) {
  if (IsPaging()) return true;
  const size_t pages = space_->paged_pages() + more_pages;
  if (!options_ || pages <= kMinLocalBytes / kPageSize) return false;
  return pages > LocalPages();
}

void Process::StartIfDue() {
  if (IsPaging() || birth_ != nullptr || (warned_of_ram_ && !stays_in_ram_.ok()) || !WouldPage(0))
    return;
  Start();
  if (IsPaging() || std::exchange(warned_of_ram_, true)) return;
  Log(LogLevel::kWarn, "%s stays in RAM, above its budget: %.*s", program_invocation_short_name,
      static_cast<int>(stays_in_ram_.message().size()), stays_in_ram_.message().data());
}

void Process::StayInRam(const absl::Status& cause) {
  // A status that came from one of the runtime's threads would not outlive a fork.
  stays_in_ram_ = {cause.code(), cause.message()};
  deck_ = nullptr;
  if (remote_ != nullptr) remote_->Disconnect();
}

void Process::Start() {
  if (IsPaging() || !options_ || !stays_in_ram_.ok()) return;
  if (!confinement_.ok()) return StayInRam(confinement_);
  gate::BlockSignals();
  libc::BindDirectly();
  const Handles handles = reserved_.Checked();
  UseProcDirectory(handles[Handles::kProc]);
  space_->CheckNotesWithKernel();
  UseProcDirectory(-1);
  const absl::Status started = StartThreads(
      [handles]() -> absl::StatusOr<Handles> {
        Handles kept = handles;
        FARMEM_RETURN_IF_ERROR(LeaveProgramsDescriptors(kept));
        return kept;
      },
      std::nullopt);
  if (!started.ok()) return StayInRam(started);
  reserved_.Close();
  Log(LogLevel::kInfo, "process %d pages to %s, with %zu MiB of local memory", getpid(),
      HideSecrets(store_.url).c_str(), *options_->local_bytes / kMiB);
  paging_ = true;
  Waits::AlertLoops();
  space_->StartPaging(*threads_);
  if (sites_ != nullptr) sites_->StartPaging(*pager_, LocalPages() * kPageSize);
}

absl::Status Process::StartThreads(std::function<absl::StatusOr<Handles>()> open_table,
                                   std::optional<std::string> ticket) {
  const size_t local_pages = LocalPages();
  const FreedAfterFork freed;
  absl::StatusOr<std::unique_ptr<Threads>> threads =
      Threads::Start(*pager_, {.store = store_,
                               .prefetch = options_->prefetch,
                               .local_pages = local_pages,
                               .stats = &*stats_,
                               .deck = deck_,
                               .open_table = std::move(open_table),
                               .ticket = std::move(ticket),
                               .on_start = OnThreadStart,
                               .on_tick = Tick});
  if (!threads.ok()) return threads.status();
  threads_ = threads->release();
  remote_ = new Remote(*pager_, *threads_);
  uncounted_threads = static_cast<unsigned>(pager_->runtime_threads.size());
  DiscountOurThreads();
  return absl::OkStatus();
}

void Process::Stop(const absl::Status& cause) {
  EndTape();
  space_->StopPaging([&] {
    paging_ = false;
    if (unsigned* const count = thread_count)
      std::atomic_ref(*count) += static_cast<unsigned>(pager_->runtime_threads.size());
    delete std::exchange(threads_, nullptr);
  });
  StayInRam(cause);
}

}  // namespace farmem
