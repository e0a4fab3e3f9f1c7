// Processes that give up their user, their root directory or the right to write.

#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <array>
#include <cerrno>

#include "scenario.h"

namespace scenario {
namespace {

void BecomeNobody() {
  CHECK(setgroups(0, nullptr) == 0 && setgid(kNobody) == 0 && setuid(kNobody) == 0);
}

// Only the calling thread gets them.
void SetCapabilities(uint32_t mask) {
  __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, 2> sets = {{{mask, mask, 0}, {}}};
  CHECK(syscall(SYS_capset, &header, sets.data()) == 0);
}

// Libc repeats each change of ids in every thread, and aborts if their results differ.
void BecomeNobodyKeepingCapabilities() {
  CHECK(prctl(PR_SET_KEEPCAPS, 1) == 0 && setresuid(kNobody, kNobody, kNobody) == 0);
  SetCapabilities(1U << CAP_SETGID | 1U << CAP_NET_BIND_SERVICE);
  CHECK(setgid(kNobody) == 0 && setgroups(0, nullptr) == 0);
  SetCapabilities(1U << CAP_NET_BIND_SERVICE);
  CHECK(setgid(0) == -1 && errno == EPERM);
}

// The mounts change only in a namespace of this thread's own.
void MakeAllReadOnly() {
  CHECK(unshare(CLONE_NEWNS) == 0);
  mount_attr change{};
  change.attr_set = MOUNT_ATTR_RDONLY;
  change.propagation = MS_PRIVATE;
  CHECK(mount_setattr(AT_FDCWD, "/", AT_RECURSIVE, &change, sizeof(change)) == 0);
  CHECK(mkdir("refused", 0755) == -1 && errno == EROFS);
}

void Confine() {
  CHECK(mkdir("empty", 0755) == 0 || errno == EEXIST);
  if (Has("read_only")) MakeAllReadOnly();
  if (Has("chroot")) CHECK(chroot("empty") == 0 && chdir("/") == 0);
  if (Has("setuid")) BecomeNobody();
  if (Has("seteuid")) CHECK(seteuid(kNobody) == 0);
  if (Has("keepcaps")) BecomeNobodyKeepingCapabilities();
  if (Has("close")) closefrom(3);
}

SCENARIO(confine_then_grow) {
  Confine();
  const Region heap = MapFar(1);
  ExpectInChild(heap, 1);
  ExpectPaged(heap, 1);
}

SCENARIO(grow_then_confine) {
  const Region heap = MapFar(1);
  Confine();
  CHECK(WaitStatus(Fork([&] { ExpectInChild(heap, 1); })) == 0);
  MapFar(2).Expect(2);
  heap.Expect(1);
}

// The master never outgrows its budget, and its workers are alive at the same time.
SCENARIO(confined_master) {
  const Region settings = Map(kMiB);
  settings.Fill(9);
  Confine();
  std::array<pid_t, 2> workers;
  for (size_t i = 0; i < workers.size(); ++i) {
    workers[i] = Fork([&] {
      if (Has("close")) closefrom(3);
      MapFar(i + 1).Expect(i + 1);
      settings.Expect(9);
    });
  }
  for (const pid_t worker : workers) CHECK(WaitStatus(worker) == 0);
}

}  // namespace
}  // namespace scenario
