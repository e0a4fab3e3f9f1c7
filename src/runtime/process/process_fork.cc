// The process's part in a fork.
#include <cerrno>

#include "runtime/process/child_pager.h"
#include "runtime/process/near.h"
#include "runtime/process/process.h"

namespace farmem {

// What a child has between the system call and its fork handler.
struct Process::Birth {
  ForkLink* link;
  std::string ticket;
  absl::Status status;
  std::optional<ChildPager> pager;
};

void Process::StopIfChildCannotBeServed() {
  if (IsPaging() && !confinement_.ok()) Stop(confinement_);
}

long Process::Fork(long (*call)()) {
  ForkLink* const link = NearHeap::PrepareNextGeneration() ? ForkLink::Open() : nullptr;
  if (link == nullptr) return -ENOMEM;
  auto birth = std::make_unique<Birth>();
  birth->link = link;

  // The share's descriptor is in the runtime's table, so only errands use it.
  Handles handles;
  const auto post = [&](const Mailbox::Address& address) {
    return Mailbox::Post(address, handles).ok();
  };
  std::optional<Mailbox::Address> mailbox;
  if (const absl::StatusOr<Mailbox::Address> opened = Mailbox::Open(); opened.ok())
    mailbox = *opened;
  bool posted = false;
  space_->HoldForFork();
  space_->ShareForFork([&](absl::StatusOr<Inheritance> share) {
    const KeptAcrossFork kept;
    if (!share.ok()) birth->status = {share.status().code(), share.status().message()};
    if (!share.ok()) return;
    birth->ticket = share->ticket;
    for (const Handles::Name name :
         {Handles::kDevice, Handles::kProc, Handles::kNetwork, Handles::kStats})
      handles[name] = threads_->handles()[name];
    handles[Handles::kShare] = share->descriptor.Release();
    posted = mailbox && post(*mailbox);
  });
  if (mailbox && !posted) close(std::exchange(mailbox, std::nullopt)->socket);

  const long child = space_->Fork([call] { return call(); });
  if (child == 0) {
    birth_ = birth.release();
    BeginChild(mailbox);
    return 0;
  }

  if (mailbox) close(mailbox->socket);
  const auto in_errand = [&](const auto& function) {
    return [&](const auto&... arguments) {
      decltype(function(arguments...)) result{};
      threads_->Run([&](const Mover&, Store&) { result = function(arguments...); });
      return result;
    };
  };
  const auto read = [&](const PageEntry* entries, const PageSet& pages, uint8_t attempt) {
    return ReadAndWait(threads_->idle_queue(), entries, pages, attempt, link->buffer());
  };
  if (child > 0) link->Serve(static_cast<pid_t>(child), in_errand(read), in_errand(post));
  link->Close();
  threads_->Run([&](const Mover&, Store&) { handles.Take(Handles::kShare); });
  space_->ResumeAfterFork();
  return child;
}

void Process::RenewPager() {
  const FreedAfterFork freed;
  const Pager& old = *std::exchange(pager_, new Pager(ledger_));
  pager_->lends_pages = old.lends_pages;
  pager_->hides_pins = old.hides_pins;
  pager_->blind_to_rings = old.blind_to_rings;
  space_ = new AddressSpace(*pager_);
}

// Nothing here touches paged memory.
void Process::BeginChild(std::optional<Mailbox::Address> mailbox) {
  deck_ = nullptr;
  threads_ = nullptr;
  remote_ = nullptr;
  naming_ = has_sites_.load();
  NearHeap::BeginGeneration();
  RenewPager();
  space_->DropWhatWasNotInherited(true);
  if (birth_->status.ok()) {
    birth_->status = birth_->pager.emplace(ledger_, *space_, *birth_->link, mailbox).Start();
  }
  if (!birth_->status.ok()) CopyFromParent();
}

void Process::CopyFromParent() {
  paging_ = false;
  ForkLink& link = *birth_->link;
  space_->CopyEverything(link.buffer(),
                         [&](const PageEntry* entries, const PageSet& pages, uint8_t attempt) {
                           return link.Read(entries, pages, attempt);
                         });
  StayInRam(birth_->status);
}

void Process::FinishChild() {
  if (may_use_files_ || IsPaging()) owner_ = getpid();
  has_ended_ = false;
  if (options_) stats_->Restart();
  const std::unique_ptr<Birth> birth(birth_);
  if (birth == nullptr) {
    if (IsPaging()) DieWith("this libc forks in a way that farmem cannot follow; please report it");
    if (may_use_files_) reserved_.AfterFork();
    // The child may have the room for threads that its parent lacked.
    if (absl::IsAborted(stays_in_ram_)) {
      stays_in_ram_ = absl::OkStatus();
      RenewPager();
      if (sites_ != nullptr) sites_->StartPaging(*pager_, LocalPages() * kPageSize);
    }
    return space_->DropWhatWasNotInherited(false);
  }

  if (birth->status.ok()) {
    birth->status = StartThreads([&] { return birth->pager->PassHandles(); }, birth->ticket);
    birth->pager->Stop();
    if (birth->status.ok()) {
      space_->TakeOver(*threads_);
      threads_->Serve();
    } else {
      CopyFromParent();
    }
  }
  birth->link->Dismiss();
  birth->link->Close();
  birth_ = nullptr;
  if (sites_ != nullptr) sites_->StartPaging(*pager_, LocalPages() * kPageSize);
  NearHeap::FreeLastGeneration();
}

}  // namespace farmem
