#include "uffd/mover.h"

#include <sched.h>

#include <cerrno>

#include "base/log.h"
#include "uffd/abi.h"

namespace farmem {
namespace {

// A page that is locked or under migration gives EAGAIN for a moment.
constexpr int kMoveRetries = 16;

// The plain advice fails in a process that has called mlockall.
void Drop(PageRange range) { raw::Advise(range, abi::kMadviseDontNeedLocked); }

// Visits the runs of `pages`, joined across `gaps`.
template <typename Visit>
void ForEachSpan(const PageSet& pages, const PageSet& gaps, Visit visit) {
  (pages | gaps).ForEachRun([&](PageSet::Run run) {
    run.first = pages.Next(run.first);
    if (run.first >= run.end) return;
    while (!pages[run.end - 1]) --run.end;
    visit(run);
  });
}

}  // namespace

absl::StatusOr<std::unique_ptr<Mover>> Mover::Open(Path path) {
  absl::StatusOr<Userfault> userfault = Userfault::Open();
  if (!userfault.ok()) return userfault.status();
  const PageRange staging = raw::Map((kHugeFrames + kSmallFrames) * kChunkSize, kChunkSize);
  if (staging.empty()) {
    return absl::ResourceExhaustedError("no address space for paging buffers; raise ulimit -v");
  }
  std::unique_ptr<Mover> mover(new Mover(*std::move(userfault), staging));
  int error = mover->Prepare({staging.first, mover->small_frame(0)}, MADV_HUGEPAGE);
  if (error == 0) error = mover->Prepare({mover->small_frame(0), staging.end}, MADV_NOHUGEPAGE);
  if (error != 0) return ErrnoStatus(error, "cannot register memory with userfaultfd");
  if (path == Path::kBest) mover->Probe();
  return mover;
}

Mover::Mover(Userfault userfault, PageRange staging)
    : userfault_(std::move(userfault)), staging_(staging) {}

int Mover::Prepare(PageRange frames, int huge_advice) const {
  // A frame that a child shared could not be moved.
  for (const int advice : {huge_advice, MADV_DONTFORK, MADV_DONTDUMP}) raw::Advise(frames, advice);
  return userfault_.RegisterStaging(frames);
}

// The feature bit does not show a seccomp filter, or huge pages that are switched off.
void Mover::Probe() {
  *small_frame(0).pointer() = std::byte{1};
  can_move_ = userfault_.Move(PageRange::Of(small_frame(0) + 1, 1), small_frame(0)).pages == 1;
  Empty(small_frame(0));
  if (!can_move_) return;
  // Reading maps the shared huge page of zeros, which is quicker than a fresh one.
  for (const int advice : {MADV_POPULATE_READ, MADV_POPULATE_WRITE}) {
    if (can_move_huge_) break;
    raw::Advise(PageRange::Of(huge_frame(0), 1), advice);
    can_move_huge_ = inspector_.IsHuge(huge_frame(0));
    Empty(huge_frame(0));
  }
}

void Mover::Empty(PageNo frame) const {
  const PageRange range = PageRange::ChunkOf(frame);
  if (frame >= small_frame(0) || inspector_.IsHuge(frame)) return Drop(range);
  // Before Linux 6.14 the page table would stay, and split every huge page that came here.
  const long mapped = raw::Syscall(SYS_mmap, range.pointer(), range.bytes(), PROT_READ | PROT_WRITE,
                                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0);
  if (raw::Failed(mapped)) return Drop(range);
  Prepare(range, MADV_HUGEPAGE);
}

// Copies the start of `rest`, and leaves what remains. If the first page is gone, skips it and
// returns false.
bool Mover::CopyRun(PageRange& rest, const std::byte* from, bool protect) const {
  for (size_t pages = rest.pages();;) {
    const Progress progress = userfault_.Copy(PageRange::Of(rest.first, pages), from, protect);
    if (progress.pages > 0) {
      rest.first = rest.first + progress.pages;
      return true;
    }
    if (progress.error == EAGAIN || progress.error == ENOMEM || progress.error == EINTR) {
      sched_yield();
    } else if (progress.error != EEXIST && pages > 1) {
      pages /= 2;  // A request must lie within one mapping.
    } else {
      FARMEM_CHECK(progress.error == EEXIST || progress.error == ENOENT ||
                   progress.error == ESRCH || progress.error == EINVAL || progress.error == EFAULT);
      userfault_.Wake(PageRange::Of(rest.first, 1));
      ++rest.first;
      return progress.error == EEXIST;
    }
  }
}

bool Mover::CopyIn(PageNo page, const std::byte* from, bool protect) const {
  PageRange rest = PageRange::Of(page, 1);
  return CopyRun(rest, from, protect);
}

PageSet Mover::CopyIn(PageNo chunk, const PageSet& pages, PageNo frame) const {
  PageSet gone;
  pages.ForEachRun([&](PageSet::Run run) {
    for (PageRange rest = run.In(chunk); !rest.empty();) {
      const size_t i = rest.first.index_in_chunk();
      if (!CopyRun(rest, (frame + i).pointer(), false)) gone.Add(i);
    }
  });
  return gone;
}

PageSet Mover::MoveIn(PageNo chunk, PageNo frame, bool had_small_pages) const {
  if (!can_move_huge_ || !inspector_.IsHuge(frame)) return {};
  const PageRange range = PageRange::ChunkOf(chunk);
  if (had_small_pages) {
    if (userfault_.Protect(range) != 0) return {};
    Drop(range);  // Frees the page table, from Linux 6.14.
  }
  const size_t moved = userfault_.Move(range, frame).pages;
  if (moved == kChunkPages && !inspector_.IsHuge(chunk)) {
    // A page table split the frame. Collapsing removes it, so this happens once for each chunk.
    raw::Advise(range, abi::kMadviseCollapse);
    Empty(frame);
  }
  return PageSet::Of({0, moved});
}

// A mapping of an empty file works on every kernel, and is inherited by children. They register it,
// and may copy to it: if it were shared, Linux 7.3 would answer ENOMEM, which is retried.
void Mover::Poison(PageNo page) const {
  const Fd empty(memfd_create("farmem lost page", MFD_CLOEXEC));
  FARMEM_CHECK(
      !raw::Failed(raw::Syscall(SYS_mmap, page.pointer(), kPageSize, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_NORESERVE | MAP_FIXED, empty.get(), 0)));
}

// After a fork, a page cannot be moved until it has been written to.
bool Mover::MakeExclusive(PageRange range) const {
  // Writing to a missing or protected page would wait for our own fault thread.
  range.end = range.first + Inspector::CountInRam(range);
  return !range.empty() && userfault_.Unprotect(range) == 0 &&
         raw::Advise(range, MADV_POPULATE_WRITE) == 0;
}

void Mover::MoveRunOut(PageNo chunk, PageSet::Run run, PageNo frame, Outcome& outcome) const {
  size_t reach = run.pages();
  size_t exclusive_from = kChunkPages;
  for (int retries = 0; !run.empty();) {
    // The kernel does not ask that the source be registered.
    if (!userfault_.Touch(chunk + run.first)) {
      outcome.gone.Add(run.first++);
      continue;
    }
    const PageSet::Run part{run.first, std::min(run.end, run.first + reach)};
    const Progress progress = userfault_.Move(part.In(frame), chunk + part.first);
    // The kernel can move more pages than it reports. Their places were empty before.
    const size_t moved = progress.pages == part.pages()
                             ? progress.pages
                             : std::max(progress.pages, Inspector::CountInRam(part.In(frame)));
    if (moved > 0) {
      outcome.taken |= PageSet::Of({run.first, run.first + moved});
      run.first += moved;
      reach = std::min(2 * reach, kChunkPages);
    } else if (progress.error == EAGAIN) {
      if (++retries == kMoveRetries) return;
    } else if (progress.error == EBUSY) {
      if (run.pages() == kChunkPages && inspector_.IsSharedHuge(chunk)) {
        // Making it ours would split it, and copy it page by page.
        outcome.unmovable = PageSet::All();
        outcome.shared = true;
        return;
      }
      if (exclusive_from != run.first && MakeExclusive(part.In(chunk))) {
        exclusive_from = run.first;
      } else if (inspector_.IsHuge(chunk)) {
        return;
      } else {
        ++run.first;
      }
    } else if (part.pages() > 1) {
      reach = part.pages() / 2;  // A request must lie within one mapping.
    } else {
      outcome.unmovable.Add(run.first++);
    }
  }
}

Mover::Outcome Mover::MoveOut(PageNo chunk, const PageSet& pages, PageNo frame) const {
  Outcome outcome;
  pages.ForEachRun([&](PageSet::Run run) { MoveRunOut(chunk, run, frame, outcome); });
  return outcome;
}

Mover::Outcome Mover::CopyOut(PageNo chunk, const PageSet& pages, const PageSet& clean,
                              const PageSet& gaps, PageNo frame,
                              absl::FunctionRef<bool()> may_be_pinned) const {
  Outcome outcome;
  PageSet frozen;
  ForEachSpan(pages | clean, gaps, [&](PageSet::Run span) {
    for (size_t reach = span.pages(); !span.empty();) {
      const PageSet::Run part{span.first, std::min(span.end, span.first + reach)};
      const int error = userfault_.Protect(part.In(chunk));
      if (error != 0 && part.pages() > 1) {
        reach = part.pages() / 2;
        continue;
      }
      if (error == 0) frozen |= PageSet::Of(part);
      if (error == ENOENT) outcome.gone.Add(part.first);
      span.first = part.end;
      reach *= 2;
    }
  });
  outcome.gone &= pages | clean;

  outcome.taken = clean & frozen;
  const PageSet to_read = pages.empty() || may_be_pinned() ? PageSet() : pages & frozen;
  to_read.ForEachRun([&](PageSet::Run run) {
    while (run.first < run.end) {
      const size_t read = inspector_.Read(run.In(chunk), (frame + run.first).pointer());
      outcome.taken |= PageSet::Of({run.first, run.first + read});
      run.first += read;
      // A page that was dropped behind our back is zeros, and can be taken next time.
      if (!run.empty() && read == 0) userfault_.Touch(chunk + run.first++);
    }
  });
  ForEachSpan(outcome.taken, gaps & frozen, [&](PageSet::Run span) { Drop(span.In(chunk)); });
  return outcome;
}

}  // namespace farmem
