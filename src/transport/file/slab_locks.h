// Who in a process family holds which slab, kept by the kernel.
//
// Slab N is the Nth 16 MiB of a file. Each process has its own open file description, and holds a
// slab by a read lock on it, which the kernel drops when the process dies. A write lock thus proves
// that no one else holds a slab.
#pragma once

#include <absl/functional/function_ref.h>

#include "transport/store.h"

namespace farmem {

// The slabs from `first` up to, but not including, `end`.
struct SlabRun {
  size_t first;
  size_t end;

  static SlabRun Of(size_t slab) { return {slab, slab + 1}; }
  off_t offset() const { return static_cast<off_t>(first * kSlabSize); }
  off_t bytes() const { return static_cast<off_t>((end - first) * kSlabSize); }
};

// A further open file description of `file`, with locks of its own. A failure sets errno.
Fd Reopen(int file);

// For one thread at a time. What returns a bool fails with errno set.
class SlabLocks {
 public:
  // `store` is for messages. A forked child gives the descriptor and the ticket from Share. The
  // ticket is copied, since its memory is the parent's.
  SlabLocks(std::string store, Fd file, std::string_view ticket = "")
      : store_(std::move(store)), file_(std::move(file)), held_(ticket) {}

  int file() const { return file_.get(); }
  size_t end() const { return held_.size(); }  // No slab from here on is held.
  bool Holds(size_t slab) const { return slab < end() && held_[slab] == kHeld; }
  bool HoldsAlone(size_t slab) const;

  // Holds the lowest slab that no one holds, under a write lock until Keep or Release.
  absl::StatusOr<size_t> Claim();
  bool Keep(size_t slab);
  bool Release(size_t slab);
  void ReleaseAll();

  // As Store::Share and Store::Thaw.
  absl::StatusOr<Inheritance> Share();
  size_t MoveUnsharedToFront(std::span<SlabId> slabs) const;

  // These call `action` under a write lock, for slabs that no one holds. Release before IfUnheld:
  // then of two holders who let go at once, one finds the slab unheld.
  using Action = absl::FunctionRef<void(SlabRun)>;
  void IfUnheld(SlabRun run, Action action);
  void ForEachUnheld(size_t limit, Action action);

 private:
  static constexpr char kHeld = '1';
  static constexpr char kNotHeld = '0';

  size_t NextNotHeld(size_t slab) const;
  absl::Status Failure(int error, const char* what) const;

  std::string store_;
  Fd file_;
  std::string held_;  // kHeld or kNotHeld for each slab.
};

}  // namespace farmem
