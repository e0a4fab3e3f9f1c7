#include <fcntl.h>
#include <pthread.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>

#include "early.h"
#include "scenario.h"

namespace scenario {
namespace {

// Lets one process wait for another.
class Gate {
 public:
  Gate() { CHECK(pipe(ends_.data()) == 0); }
  void Open() const { CHECK(write(ends_[1], "x", 1) == 1); }
  void Wait() const {
    char byte = 0;
    close(ends_[1]);  // So that the other's death ends the wait.
    CHECK(read(ends_[0], &byte, 1) == 1);
  }

 private:
  std::array<int, 2> ends_{};
};

// Each side overwrites a half before the other has read it.
SCENARIO(fork_snapshot) {
  const Region heap = MapFar(1);
  const Region low = heap.Part(0, kHeap / 2);
  const Region high = heap.From(kHeap / 2);
  const Gate parent_wrote;
  const pid_t child = Fork([&] {
    high.Fill(3);
    parent_wrote.Wait();
    low.Expect(1);
    PushOut(high, high.size / 2);
    high.Expect(3);
  });
  low.Fill(2);
  PushOut(low, low.size / 2);
  parent_wrote.Open();
  CHECK(WaitStatus(child) == 0);
  high.Expect(1);
  low.Expect(2);
}

SCENARIO(fork_before_paging) {
  const Region small = Map(kMiB);
  small.Fill(1);
  const auto grow = [&](uint64_t seed) {
    MapFar(seed).Expect(seed);
    small.Expect(1);
  };
  const pid_t child = Fork([&] { grow(2); });
  grow(3);
  CHECK(WaitStatus(child) == 0);
}

// Each thread numbers its pages with its pass, in order. So in a true snapshot, some pages hold
// one number and the rest hold the number before.
SCENARIO(fork_with_threads) {
  constexpr size_t kThreads = 4;
  const Region heap = MapFar(1);
  const size_t pages = heap.pages() / kThreads;
  const auto word = [&](size_t thread, size_t page) {
    return heap.Page(thread * pages + page).Part(0, 8);
  };
  std::array<std::atomic<uint64_t>, kThreads> passes{};
  std::atomic<bool> stop = false;
  std::array<std::thread, kThreads> threads;
  for (size_t t = 0; t < kThreads; ++t) {
    passes[t] = 1;
    threads[t] = std::thread([&, t] {
      for (; !stop; ++passes[t]) {
        for (size_t page = 0; page < pages; ++page) {
          word(t, page).Expect(passes[t]);
          word(t, page).Fill(passes[t] + 1);
          free(malloc(page * 16 + 1));
        }
      }
    });
  }
  for (int i = 0; i < 4; ++i) {
    CHECK(WaitStatus(Fork([&] {
            for (size_t t = 0; t < kThreads; ++t) {
              size_t page = 0;
              while (page < pages && word(t, page).Holds(passes[t] + 1)) ++page;
              for (; page < pages; ++page) word(t, page).Expect(passes[t]);
            }
            free(malloc(kMiB));
          })) == 0);
  }
  stop = true;
  for (std::thread& thread : threads) thread.join();
}

// In the child of a threaded process, glibc writes to every FILE before any handler runs.
SCENARIO(fork_with_files) {
  std::thread([] {}).join();
  std::array<FILE*, 200> files;
  for (size_t i = 0; i < files.size(); ++i) {
    files[i] = fdopen(OpenTemporary(), "w+");
    CHECK(files[i] != nullptr && fprintf(files[i], "%zu", i) > 0);
  }
  const Region heap = MapFar(1);
  Churn();
  CHECK(WaitStatus(Fork([&] {
          for (FILE* file : files) CHECK(fputs(" child ", file) >= 0 && fclose(file) == 0);
          heap.Expect(1);
        })) == 0);
  for (size_t i = 0; i < files.size(); ++i) {
    std::array<char, 64> text{};
    rewind(files[i]);
    CHECK(fgets(text.data(), text.size(), files[i]) != nullptr);
    CHECK(text.data() == std::to_string(i) + " child " + std::to_string(i));
    CHECK(fclose(files[i]) == 0);
  }
}

// The early library's handlers are registered before the preload's, and these after.
SCENARIO(fork_handlers) {
  static Region heap;
  heap = MapFar(1);
  CHECK(pthread_atfork([] { heap.Page(0).Fill(2); }, [] { heap.Page(2000).Fill(3); },
                       [] { heap.Page(4000).Fill(4); }) == 0);
  const auto check = [](uint64_t by_parent, uint64_t by_child) {
    CHECK(early_handler_runs() == 2);
    early_check();
    heap.Page(0).Expect(2);
    heap.Page(2000).Expect(by_parent);
    heap.Page(4000).Expect(by_child);
  };
  CHECK(WaitStatus(Fork([&] { check(1, 4); })) == 0);
  check(3, 1);
}

// Each generation rewrites its own quarter.
void Descend(const Region& heap, size_t generation) {
  const auto quarter = [&](size_t i) { return heap.Part(i * kHeap / 4, kHeap / 4); };
  const pid_t child = generation < 3 ? Fork([&] { Descend(heap, generation + 1); }) : 0;
  quarter(generation).Fill(generation + 2);
  CHECK(child == 0 || WaitStatus(child) == 0);
  for (size_t i = 0; i < 4; ++i) quarter(i).Expect(i == generation ? generation + 2 : 1);
}

SCENARIO(fork_grandchildren) { Descend(MapFar(1), 0); }

// The parent that leaves is the first to have paged. This process only waits for the orphan.
SCENARIO(fork_parent_exits) {
  const Gate parent_gone;
  const Gate orphan_done;
  CHECK(WaitStatus(Fork([&] {
          const Region heap = MapFar(1);
          Fork([&] {
            parent_gone.Wait();
            heap.Expect(1);
            heap.Fill(3);
            heap.Expect(3);
            orphan_done.Open();
          });
          heap.Fill(2);
          // NOLINTNEXTLINE(concurrency-mt-unsafe): the exit handlers are part of the scenario.
          exit(0);
        })) == 0);
  parent_gone.Open();
  orphan_done.Wait();
}

SCENARIO(fork_hundreds) {
  constexpr size_t kForks = 256;
  const Region heap = MapFar(1);
  const auto slice = [&](size_t i) { return heap.Part(i * kHeap / kForks, kHeap / kForks); };
  Pause("before");
  for (size_t i = 0; i < kForks; ++i) {
    const pid_t child = Fork([&] {
      slice(i).Expect(1);
      slice(i).Fill(3);
      if (i % 32 == 0) Churn();
    });
    slice(i).Fill(2);
    CHECK(WaitStatus(child) == 0);
  }
  heap.Expect(2);
  Pause("after");
}

// Four holders of 128 MiB, all alive at once.
SCENARIO(fork_readers) {
  const Region heap = MapFar(1, 2 * kHeap);
  const Gate all_forked;
  std::array<pid_t, 3> children;
  for (pid_t& child : children) {
    child = Fork([&] {
      all_forked.Wait();
      heap.Expect(1);
    });
  }
  for (size_t i = 0; i < children.size(); ++i) all_forked.Open();
  for (const pid_t child : children) CHECK(WaitStatus(child) == 0);
}

SCENARIO(fork_advice) {
  const Region heap = MapFar(1);
  const Region absent = heap.Part(kMiB + kPage, 5 * kMiB);
  const Region wiped = heap.Part(9 * kMiB + kPage, 5 * kMiB);
  CHECK(madvise(absent.data, absent.size, MADV_DONTFORK) == 0);
  CHECK(madvise(wiped.data, wiped.size, MADV_WIPEONFORK) == 0);
  CHECK(WaitStatus(Fork([&] {
          CHECK(Faults(absent.data) && Faults(absent.data + absent.size - 1));
          heap.Part(0, absent.origin).Expect(1);
          wiped.Expect(kZeros);
          wiped.Fill(2);
          heap.From(wiped.origin + wiped.size).Expect(1);
          CHECK(WaitStatus(Fork([&] { wiped.Expect(kZeros); })) == 0);
          wiped.Expect(2);
        })) == 0);
  heap.Expect(1);
  CHECK(madvise(absent.data, absent.size, MADV_DOFORK) == 0);
  CHECK(madvise(wiped.data, wiped.size, MADV_KEEPONFORK) == 0);
  CHECK(WaitStatus(Fork([&] { heap.Expect(1); })) == 0);
}

// These run no fork handlers. The child may be stopped, but must never read wrong bytes.
SCENARIO(fork_without_handlers) {
  const Region heap = MapFar(1);
  const pid_t child = strcmp(Argument(), "_Fork") == 0
                          ? _Fork()
                          : static_cast<pid_t>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
  CHECK(child >= 0);
  if (child == 0) _exit(heap.Holds(1) ? 0 : kExitWrong);
  const int status = WaitStatus(child);
  CHECK(!WIFEXITED(status) || WEXITSTATUS(status) != kExitWrong);
  heap.Expect(1);
}

// What a new program inherited: the standard descriptors, the listing's own, and no blocked signal.
SCENARIO(inheritance) {
  CHECK(CountEntries("/proc/self/fd") == 4);
  sigset_t blocked;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): on Linux it uses the calling thread's mask.
  CHECK(sigprocmask(SIG_BLOCK, nullptr, &blocked) == 0);
  for (int signal = 1; signal < NSIG; ++signal) CHECK(sigismember(&blocked, signal) != 1);
}

pid_t VforkAndExec(char** arguments) {
  const pid_t child = vfork();
  if (child != 0) return child;
  execv(arguments[0], arguments);
  _exit(127);
}

SCENARIO(spawn) {
  // The arguments are far when the kernel reads them.
  const Region text = Map(kPage);
  CHECK(readlink("/proc/self/exe", text.data, kPage / 2) > 0);
  std::array<char*, 3> arguments = {text.data, strdup("inheritance"), nullptr};
  const std::string command = "'" + std::string(text.data) + "' inheritance";
  const Region heap = MapFar(1);

  PushOut(text);
  CHECK(WaitStatus(VforkAndExec(arguments.data())) == 0);
  PushOut(text);
  pid_t child = 0;
  CHECK(posix_spawn(&child, text.data, nullptr, nullptr, arguments.data(), environ) == 0);
  CHECK(WaitStatus(child) == 0);
  CHECK(WaitStatus(Fork([&] { CHECK(execv(text.data, arguments.data()) == 0); })) == 0);
  CHECK(system(command.c_str()) == 0);
  FILE* output = popen(command.c_str(), "r");
  CHECK(output != nullptr && fgetc(output) == 'o' && pclose(output) == 0);

  CHECK(execv("./no-such-program", arguments.data()) == -1);
  heap.Expect(1);
}

// Replaces itself as many times as the argument says, with a far heap each time.
SCENARIO(exec_chain) {
  CHECK(CountEntries("/proc/self/fd") == 4);
  MapFar(1).Expect(1);
  const long left = strtol(Argument(), nullptr, 10);
  if (left == 0) return;
  const std::string next = std::to_string(left - 1);
  CHECK(execl("/proc/self/exe", "scenarios", "exec_chain", next.c_str(), nullptr) == 0);
}

}  // namespace
}  // namespace scenario
