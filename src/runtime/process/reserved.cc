#include "runtime/process/reserved.h"

#include <linux/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "base/proc.h"
#include "uffd/access.h"
#include "uffd/inspector.h"
#include "uffd/userfault.h"

namespace farmem {
namespace {

// Each is one more than the descriptor, so that they start as none.
constinit std::array<std::atomic<unsigned>, Handles::kCount> published{};
constinit std::atomic<bool> any_published = false;

// Programs count on getting the lowest numbers, and a high one makes the kernel's table large.
Fd Raised(const Fd& fd) {
  constexpr rlim_t kRoom = 16;
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  for (rlim_t from = std::clamp<rlim_t>(limit.rlim_cur, 2 * kRoom, 1024) - kRoom; from > 2;
       from /= 2) {
    if (Fd copy(fcntl(fd.get(), F_DUPFD_CLOEXEC, from)); copy.valid()) return copy;
  }
  return {};
}

// No path leads out of a detached copy of the mount, so it is no way out of a new root.
Fd OpenProcAlone() {
  Fd copy(static_cast<int>(
      raw::Syscall(SYS_open_tree, AT_FDCWD, "/proc", OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC)));
  return copy.valid() ? std::move(copy) : OpenInProc(".", O_PATH);
}

}  // namespace

ReservedHandles::Identity ReservedHandles::IdentityOf(int number) {
  struct stat file {};
  fstat(number, &file);
  return {file.st_dev, file.st_ino};
}

void ReservedHandles::Hold(size_t name, Fd fd) {
  if (handles_[name] >= 0 || !fd.valid()) return;
  handles_[name] = Raised(fd).Release();
  identities_[name] = IdentityOf(handles_[name]);
}

void ReservedHandles::Reserve(Loss loss, const StoreConfig& store, const Stats& stats) {
  Checked();
  if (handles_[Handles::kProc] < 0)
    Hold(Handles::kProc, loss == Loss::kRoot ? OpenProcAlone() : OpenInProc(".", O_PATH));
  UseProcDirectory(handles_[Handles::kProc]);
  Hold(Handles::kDevice, OpenUserfaultDevice());
  // Without the device, this one process can still page, though its children cannot.
  if (handles_[Handles::kDevice] < 0 && handles_[Handles::kUserfault] < 0) {
    absl::StatusOr<Userfault> userfault = Userfault::Open();
    if (userfault.ok()) Hold(Handles::kUserfault, std::move(*userfault).Release());
  }
  Hold(Handles::kPagemap, Inspector::OpenPagemap());
  if (loss == Loss::kNamespaces) Hold(Handles::kNetwork, OpenInProc("thread-self/ns/net"));
  if (handles_[Handles::kStats] < 0) Hold(Handles::kStats, stats.Open());
  if (!std::exchange(has_store_, true)) {
    size_t name = Handles::kFirstStore;
    for (Fd& fd : ReserveStoreAccess(store)) {
      if (name < Handles::kCount) Hold(name++, std::move(fd));
    }
  }
  UseProcDirectory(-1);
  Publish();
}

void ReservedHandles::Publish() const {
  bool any = false;
  for (size_t name = 0; name < Handles::kCount; ++name)
    any |= (published[name] = static_cast<unsigned>(handles_[name] + 1)) != 0;
  any_published = any;
}

int ReservedHandles::NextFrom(unsigned from) {
  if (!any_published.load(std::memory_order_relaxed)) return -1;
  unsigned next = 0;
  for (const unsigned it : published) {
    if (it > from && (next == 0 || it < next)) next = it;
  }
  return static_cast<int>(next) - 1;
}

void ReservedHandles::Vacate(int number) {
  Checked();
  for (size_t name = 0; name < Handles::kCount; ++name) {
    if (handles_[name] == number) Hold(name, handles_.Take(name));
  }
  Publish();
}

const Handles& ReservedHandles::Checked() {
  if (!any_published) return handles_;
  for (size_t name = 0; name < Handles::kCount; ++name) {
    if (handles_[name] >= 0 && IdentityOf(handles_[name]) != identities_[name]) handles_[name] = -1;
  }
  Publish();
  return handles_;
}

void ReservedHandles::Close() {
  Checked();
  handles_.Close();
  Publish();
}

void ReservedHandles::AfterFork() {
  if (!any_published) return;
  Checked();
  handles_.Take(Handles::kUserfault);
  handles_.Take(Handles::kPagemap);
  Publish();
}

}  // namespace farmem
