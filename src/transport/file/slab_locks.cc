#include "transport/file/slab_locks.h"

#include <fcntl.h>

#include <cerrno>

#include "base/proc.h"

namespace farmem {
namespace {

struct flock LockOn(SlabRun run, short type) {
  struct flock lock {};
  lock.l_type = type;
  lock.l_whence = SEEK_SET;
  lock.l_start = run.offset();
  lock.l_len = run.bytes();
  return lock;
}

// Never waits. Fails with errno set, to EAGAIN if another description's lock is in the way.
bool SetLock(int file, SlabRun run, short type) {
  struct flock lock = LockOn(run, type);
  return fcntl(file, F_OFD_SETLK, &lock) == 0;
}

// Some slabs that another description has locked, overlapping `run`; or none, at its end. If the
// kernel cannot tell, the whole run counts as locked.
SlabRun OtherHolding(int file, SlabRun run) {
  struct flock lock = LockOn(run, F_WRLCK);
  if (fcntl(file, F_OFD_GETLK, &lock) != 0) return run;
  if (lock.l_type == F_UNLCK) return {run.end, run.end};
  const auto start = static_cast<size_t>(lock.l_start);
  return {start / kSlabSize, (start + static_cast<size_t>(lock.l_len)) / kSlabSize};
}

}  // namespace

Fd Reopen(int file) {
  // Not self: this thread may have a descriptor table of its own.
  return OpenInProc(("thread-self/fd/" + std::to_string(file)).c_str(), O_RDWR);
}

bool SlabLocks::HoldsAlone(size_t slab) const {
  return Holds(slab) && OtherHolding(file(), SlabRun::Of(slab)).first > slab;
}

absl::StatusOr<size_t> SlabLocks::Claim() {
  for (size_t slab = NextNotHeld(0); slab < kMaxSlabs;) {
    if (SetLock(file(), SlabRun::Of(slab), F_WRLCK)) {
      if (slab >= end()) held_.resize(slab + 1, kNotHeld);
      held_[slab] = kHeld;
      return slab;
    }
    if (errno != EAGAIN && errno != EACCES) return Failure(errno, "needs a file system with locks");
    slab = NextNotHeld(std::max(slab + 1, OtherHolding(file(), SlabRun::Of(slab)).end));
  }
  return absl::ResourceExhaustedError("store " + store_ + " is full: it holds at most 16 TiB");
}

bool SlabLocks::Keep(size_t slab) { return SetLock(file(), SlabRun::Of(slab), F_RDLCK); }

bool SlabLocks::Release(size_t slab) {
  if (!SetLock(file(), SlabRun::Of(slab), F_UNLCK)) return false;
  held_[slab] = kNotHeld;
  return true;
}

void SlabLocks::ReleaseAll() {
  SetLock(file(), {0, kMaxSlabs}, F_UNLCK);
  held_.clear();
}

absl::StatusOr<Inheritance> SlabLocks::Share() {
  Fd second = Reopen(file());
  if (!second.valid()) return Failure(errno, "cannot reopen its file through /proc for a fork");
  for (size_t slab = 0; (slab = held_.find(kHeld, slab)) != std::string::npos;) {
    const SlabRun run = {slab, NextNotHeld(slab)};
    if (!SetLock(second.get(), run, F_RDLCK)) return Failure(errno, "cannot lock for a fork");
    slab = run.end;
  }
  return Inheritance{std::move(second), held_};
}

size_t SlabLocks::MoveUnsharedToFront(std::span<SlabId> slabs) const {
  size_t count = 0;
  for (SlabId& id : slabs) {
    if (HoldsAlone(static_cast<size_t>(id))) std::swap(id, slabs[count++]);
  }
  return count;
}

void SlabLocks::IfUnheld(SlabRun run, Action action) {
  if (!SetLock(file(), run, F_WRLCK)) return;
  action(run);
  SetLock(file(), run, F_UNLCK);
}

void SlabLocks::ForEachUnheld(size_t limit, Action action) {
  for (size_t slab = NextNotHeld(0); slab < limit;) {
    SlabRun gap = {slab, std::min(held_.find(kHeld, slab), limit)};
    // The kernel names any one lock in the way, so shrink the gap until none is.
    SlabRun other = OtherHolding(file(), gap);
    while (other.first > slab && other.first < gap.end) {
      gap.end = other.first;
      other = OtherHolding(file(), gap);
    }
    if (other.first > slab) IfUnheld(gap, action);
    slab = NextNotHeld(other.end);
  }
}

size_t SlabLocks::NextNotHeld(size_t slab) const {
  return std::min(held_.find(kNotHeld, slab), std::max(slab, end()));
}

absl::Status SlabLocks::Failure(int error, const char* what) const {
  return ErrnoStatus(error, "store " + store_ + " " + what);
}

}  // namespace farmem
