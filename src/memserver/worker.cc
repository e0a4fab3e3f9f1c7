#include "memserver/worker.h"

#include <fcntl.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstring>
#include <fstream>
#include <vector>

#include "base/log.h"
#include "memserver/thresholds.h"
#include "transport/functions.h"
#include "transport/wire/socket.h"

namespace farmem::memserver {
namespace {

// The memory that the server and the worker share.
struct SharedMemory {
  std::array<std::array<std::byte, kWorkerBufferBytes>, kWorkerBuffers> buffers;
  std::array<std::byte, kLargestFunctionPart> state;
  std::array<std::byte, kMaxOutputBytes> output;
};
static_assert(sizeof(SharedMemory) % kPageSize == 0);

// Asks for one buffer to be folded. The answer is the bytes of output so far, as a size_t.
struct Job {
  std::array<char, kLongestFunctionName + 1> name{};
  size_t field_bytes = 0;
  size_t number = 0;  // Within its Fold.
  size_t records = 0;
};

// A worker gets its socket and its shared memory as standard input and output.
constexpr int kWorkerSocket = STDIN_FILENO;
constexpr int kWorkerMemory = STDOUT_FILENO;

// A client chooses a function's input, so a bug in one must not lead to files or other processes.
bool Confine() {
  size_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  const rlimit memory = {pages * kPageSize + kWorkerHeadroom, pages * kPageSize + kWorkerHeadroom};
  const rlimit no_core = {0, 0};
  setrlimit(RLIMIT_AS, &memory);
  setrlimit(RLIMIT_CORE, &no_core);
  setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + kWorkerNiceness);

  std::vector<sock_filter> rules = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, arch)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, AUDIT_ARCH_X86_64, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const int call :
       {SYS_read, SYS_write, SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise,
        SYS_futex, SYS_sched_yield, SYS_clock_gettime, SYS_alarm, SYS_rt_sigprocmask,
        SYS_rt_sigreturn, SYS_exit, SYS_exit_group}) {
    rules.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<uint32_t>(call), 0, 1));
    rules.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
  }
  rules.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM));
  const sock_fprog filter = {static_cast<uint16_t>(rules.size()), rules.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

// Packs fields from the front of `runs`, of whose first `taken` are gone. Returns how many.
size_t FillBuffer(std::span<const Fields>& runs, uint32_t& taken, size_t field_bytes,
                  std::byte* buffer) {
  const size_t room = kWorkerBufferBytes / field_bytes;
  size_t records = 0;
  while (!runs.empty() && records < room) {
    const Fields& run = runs.front();
    const Fields part = {
        run.first + size_t{taken} * run.stride, run.stride,
        static_cast<uint32_t>(std::min<size_t>(run.count - taken, room - records))};
    GatherFields({&part, 1}, field_bytes, buffer + records * field_bytes);
    records += part.count;
    taken += part.count;
    if (taken < run.count) continue;
    runs = runs.subspan(1);
    taken = 0;
  }
  return records;
}

}  // namespace

int WorkerMain(std::span<const std::string> paths) {
  prctl(PR_SET_NAME, "memserver-work");
  const Mapping mapping = MapAligned(sizeof(SharedMemory), kWorkerMemory);
  close(kWorkerMemory);
  close_range(STDERR_FILENO + 1, ~0U, 0);
  const absl::StatusOr<Plugins> plugins = Plugins::Load(paths);
  if (!plugins.ok()) Die(plugins.status());
  if (mapping == nullptr || !Confine()) Die(ErrnoStatus(errno, "cannot confine a plug-in"));

  SharedMemory& shared = *reinterpret_cast<SharedMemory*>(mapping.get());
  size_t written = 0;
  for (Job job; TEMP_FAILURE_RETRY(read(kWorkerSocket, &job, sizeof job)) == sizeof job;) {
    const farmem_function* const function = plugins->Find(job.name.data());
    if (function == nullptr || function->field_bytes != job.field_bytes) break;
    if (job.number == 0) written = 0;
    alarm(static_cast<unsigned>(2 * kFoldTimeLimit.count()));  // In case the server is killed.
    written +=
        function->fold(shared.state.data(), shared.buffers[job.number % kWorkerBuffers].data(),
                       job.field_bytes, job.records, shared.output.data() + written);
    alarm(0);
    if (write(kWorkerSocket, &written, sizeof written) < 0) break;
  }
  _exit(0);
}

absl::StatusOr<std::unique_ptr<Worker>> Worker::Start(const Plugins& plugins) {
  const auto failure = [](int error) {
    return ErrnoStatus(error, "check ulimit -n and -u: cannot start a worker for plug-ins");
  };
  std::unique_ptr<Worker> worker(new Worker);
  Fd theirs;
  if (const int error = wire::OpenSocketPair(SOCK_SEQPACKET, worker->socket_, theirs)) {
    return failure(error);
  }
  const Fd file(memfd_create("farmem-worker", MFD_CLOEXEC));
  if (!file.valid() || ftruncate(file.get(), sizeof(SharedMemory)) != 0) return failure(errno);
  worker->shared_ = MapAligned(sizeof(SharedMemory), file.get());
  if (worker->shared_ == nullptr) return failure(errno);

  std::vector<std::string> words = {"memserver", std::string(kWorkerFlag)};
  words.insert(words.end(), plugins.paths().begin(), plugins.paths().end());
  std::vector<char*> argv(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) argv[i] = words[i].data();
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, theirs.get(), kWorkerSocket);
  posix_spawn_file_actions_adddup2(&actions, file.get(), kWorkerMemory);
  pid_t pid = -1;
  const int error = posix_spawn(&pid, "/proc/self/exe", &actions, nullptr, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return failure(error);
  worker->pid_ = pid;
  return worker;
}

Worker::~Worker() {
  if (pid_ > 0 && kill(pid_, SIGKILL) == 0) TEMP_FAILURE_RETRY(waitpid(pid_, nullptr, 0));
}

absl::StatusOr<size_t> Worker::Fold(const farmem_function& function, std::span<const Fields> runs,
                                    std::span<std::byte> state, std::span<std::byte> output) {
  const Clock::time_point deadline = Clock::now() + kFoldTimeLimit;
  SharedMemory& shared = *reinterpret_cast<SharedMemory*>(shared_.get());
  std::ranges::copy(state, shared.state.begin());
  Job job{.field_bytes = function.field_bytes};
  std::string_view(function.name).copy(job.name.data(), kLongestFunctionName);
  size_t written = 0;
  uint32_t taken = 0;
  for (size_t answered = 0; !runs.empty() || answered < job.number;) {
    int error = 0;
    if (!runs.empty() && job.number - answered < kWorkerBuffers) {
      job.records = FillBuffer(runs, taken, job.field_bytes,
                               shared.buffers[job.number % kWorkerBuffers].data());
      error = wire::Send(socket_.get(), wire::AsBytes(job), deadline - Clock::now());
      ++job.number;
    } else {
      error = wire::Receive(socket_.get(), wire::AsBytes(written), deadline - Clock::now());
      ++answered;
    }
    if (error == ETIMEDOUT) return absl::DeadlineExceededError("it ran for more than 5 s");
    if (error != 0) return absl::AbortedError("it crashed");
    if (written > output.size()) return absl::OutOfRangeError("it gave more than output_bytes");
  }
  std::copy_n(shared.state.begin(), state.size(), state.begin());
  std::copy_n(shared.output.begin(), written, output.begin());
  return written;
}

}  // namespace farmem::memserver
