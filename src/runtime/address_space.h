// The program's changes to its mappings. Each method makes the real system call while the workers
// keep out of the range, and brings the ledger in line with the result.
//
// One thread at a time calls these, on a stack that is not far. They return what the system call
// does, with a negative errno value for a failure.
#pragma once

#include "runtime/crew.h"
#include "runtime/pager.h"

namespace farmem {

class AddressSpace {
 public:
  explicit AddressSpace(Pager& pager) : pager_(pager), ledger_(pager.ledger) {}

  // Until this is called, mappings are only noted.
  void StartPaging(Crew& crew);
  bool paging() const { return crew_ != nullptr; }
  size_t paged_pages() const { return ledger_.regions.paged_pages(); }

  static bool IsManaged(int flags);
  long Map(void* address, size_t bytes, int protection, int flags, int fd, off_t offset);
  // Writable memory that starts and ends on a chunk boundary. Empty on failure.
  PageRange MapChunks(size_t bytes, size_t alignment);
  long Unmap(void* address, size_t bytes);
  long Remap(void* address, size_t old_bytes, size_t new_bytes, int flags, void* target);
  // A negative key stands for plain mprotect.
  long Protect(void* address, size_t bytes, int protection, int key);
  long Advise(void* address, size_t bytes, int advice);

  // Makes a system call that locks the range without populating it.
  long Lock(PageRange range, long number, long first, size_t second, unsigned third);

  // These make no system call. Once a range is kept or pinned, none of it is on its way out.
  void Unlock(PageRange range);
  void LockFutureMappings(bool locked) { lock_future_ = locked; }
  void KeepAsThreadStack(PageRange range);
  void Pin(PageRange range);
  // Returns false, and changes nothing, if part of the range is managed but not pinned.
  bool Unpin(PageRange range);

  // The program may pin any page from now on. Waits for the pages that are on their way out.
  void NoteAsynchronousIo();

  void SetReadOnly(PageRange range, bool read_only);

  // Whether the pinned pages would still fit their sections, if the range were pinned too.
  bool HasRoomToPin(PageRange range, size_t local_pages) const;
  // Of the default section.
  size_t PinnedPages() const { return PinnedPagesWith({})[0]; }

  // The first run of far pages in the range. Empty if there is none.
  PageRange FirstFar(PageRange range);

  // The steps of a fork. Between Hold and Resume no page leaves, so what the caller touches after
  // Hold is there in the child.
  void HoldForFork();
  // `deliver` runs as an errand, and must get the descriptor to where the child will find it.
  absl::Status ShareForFork(absl::FunctionRef<absl::Status(Inheritance)> deliver);
  void ResumeAfterFork();
  // In the child, on a new AddressSpace with a new Pager for the old ledger.
  void DropWhatWasNotInherited(bool parent_was_paging);
  absl::Status TakeOver(Crew& crew);

 private:
  class Fence;

  std::array<size_t, kMostSections + 1> PinnedPagesWith(PageRange range) const;
  void Add(PageRange range, int protection, bool may_hold_pages);
  void Activate(PageRange range, bool may_hold_pages);
  static void Fasten(PageRange range);
  static void Loosen(PageRange range);
  int Register(const Mover& mover, PageRange range);
  void Update(PageRange range, absl::FunctionRef<void(Traits&)> change);
  void Restrain(PageRange range, absl::FunctionRef<void(Traits&)> change);
  void Release(PageRange range, absl::FunctionRef<void(Traits&)> change);
  void Forget(PageRange range);
  long AdvisePiece(PageRange range, const Traits& traits, int advice);
  void ForEachInheritable(void (*advise)(PageRange));
  void Plug(PageRange hole);
  void WaitUntil(absl::FunctionRef<bool()> condition);

  Pager& pager_;
  Ledger& ledger_;  // Only this class changes its regions, so it may read them without the lock.
  Crew* crew_ = nullptr;
  std::vector<PageRange> plugs_;
  bool lock_future_ = false;
  bool warned_ = false;
};

}  // namespace farmem
