// Far memory that is read where no fault can be served: in the runtime's own threads, and by the
// kernel while a thread ends.

#include <grp.h>
#include <pthread.h>
#include <ucontext.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <ctime>
#include <string>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

// Libc has every thread make the call, with the caller's list.
SCENARIO(far_group_list) {
  constexpr size_t kGroups = 3000;
  auto* groups = static_cast<gid_t*>(malloc(kGroups * sizeof(gid_t)));
  for (gid_t i = 0; i < kGroups; ++i) groups[i] = i;
  const Region heap = MapFar(1);
  PushOut(Region(groups, kGroups * sizeof(gid_t)));
  CHECK(setgroups(kGroups, groups) == 0 && getgroups(0, nullptr) == kGroups);
  free(groups);
  heap.Expect(1);
}

SCENARIO(initgroups) {
  const Region heap = MapFar(1);
  const Pressure pressure;
  for (int i = 0; i < 20; ++i) {
    CHECK(initgroups("nobody", kNobody) == 0);
    heap.Part(static_cast<size_t>(i) * kMiB, kMiB).Expect(1);
  }
}

// The other threads read the request from the caller's stack.
SCENARIO(change_ids_in_coroutine) {
  const Region heap = MapFar(1);
  const Region stack = Map(64 * kPage);
  ucontext_t caller;
  ucontext_t coroutine;
  CHECK(getcontext(&coroutine) == 0);
  coroutine.uc_stack = {stack.data, 0, stack.size};
  coroutine.uc_link = &caller;
  makecontext(
      &coroutine,
      [] {
        for (gid_t id = 1; id <= 100; ++id) {
          CHECK(setegid(id) == 0 && getegid() == id && setgroups(1, &id) == 0);
          CHECK(setresuid(0, 0, id) == 0);
        }
      },
      0);
  const std::jthread evictor([&](const std::stop_token& token) {
    while (!token.stop_requested()) {
      Evict(stack);
      usleep(50);
    }
  });
  CHECK(swapcontext(&caller, &coroutine) == 0);
  heap.Expect(1);
}

pthread_mutex_t* MakeRobust(void* place, int sharing = PTHREAD_PROCESS_PRIVATE) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
  pthread_mutexattr_setpshared(&attributes, sharing);
  if (Has("inherit")) pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
  auto* mutex = static_cast<pthread_mutex_t*>(place);
  CHECK(pthread_mutex_init(mutex, &attributes) == 0);
  return mutex;
}

void ExpectOwnerDied(pthread_mutex_t* mutex) {
  const timespec limit = {time(nullptr) + 20, 0};
  CHECK(pthread_mutex_timedlock(mutex, &limit) == EOWNERDEAD);
  CHECK(pthread_mutex_consistent(mutex) == 0 && pthread_mutex_unlock(mutex) == 0);
}

// Gives the mutexes every chance to leave RAM, though they may have to stay.
void TryToPushOut(const std::vector<pthread_mutex_t*>& mutexes) {
  MapFar(1).Expect(1);
  for (pthread_mutex_t* mutex : mutexes) Evict(Region(mutex, sizeof(*mutex)));
  Churn();
}

// The kernel walks a list that runs through the mutexes themselves.
SCENARIO(robust_mutex_of_thread) {
  const std::vector mutexes = {MakeRobust(malloc(sizeof(pthread_mutex_t))),
                               MakeRobust(Map(4 * kMiB).data + 3 * kMiB)};
  std::thread([&] {
    for (pthread_mutex_t* mutex : mutexes) CHECK(pthread_mutex_lock(mutex) == 0);
    TryToPushOut(mutexes);
  }).join();
  for (pthread_mutex_t* mutex : mutexes) ExpectOwnerDied(mutex);
}

// The shared mutex is on that list behind a private one.
SCENARIO(robust_mutex_of_process) {
  pthread_mutex_t* shared =
      MakeRobust(Map(kPage, kReadWrite, MAP_SHARED | MAP_ANONYMOUS).data, PTHREAD_PROCESS_SHARED);
  WaitStatus(Fork([&] {
    pthread_mutex_t* own = MakeRobust(Map(4 * kMiB).data);
    CHECK(pthread_mutex_lock(shared) == 0 && pthread_mutex_lock(own) == 0);
    TryToPushOut({own});
    Say("locked");
    if (Has("killed")) raise(SIGKILL);
  }));
  ExpectOwnerDied(shared);
}

// After setenv the environment is in the heap, where other preloads' wrappers read it.
SCENARIO(far_environment) {
  for (int i = 0; i < 300; ++i) {
    // NOLINTNEXTLINE(concurrency-mt-unsafe): the scenario starts no thread.
    CHECK(setenv(("VARIABLE_" + std::to_string(i)).c_str(), "value", 1) == 0);
  }
  const Region heap = MapFar(1);
  // A second passes with the environment far, so the periodic work meets it too.
  const Region list(environ, 300 * sizeof(char*));
  Evict(list);
  Churn();
  usleep(1'200'000);
  ExpectInChild(heap, 1);
  ExpectPaged(heap, 1);
}

}  // namespace
}  // namespace scenario
