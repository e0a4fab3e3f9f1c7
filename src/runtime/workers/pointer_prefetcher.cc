#include "runtime/workers/pointer_prefetcher.h"

#include "base/proc.h"
#include "runtime/workers/thresholds.h"

namespace farmem {

void PointerPrefetcher::Start(const Hint& hint) {
  --pager_.follow_credit();
  // A search takes only one of the ways out of each object, so wide ones get fewer hops.
  const int width = std::popcount(hint.argument);
  Add({hint.address, hint.argument, width == 1 ? 6 : width == 2 ? 3 : width <= 4 ? 2 : 1, false});
}

// The oldest is the likeliest to lie behind the program.
void PointerPrefetcher::Add(const Object& object) {
  Object* const known = std::ranges::find(objects_, object.address, &Object::address);
  if (known != objects_.end()) return void(known->hops = std::max(known->hops, object.hops));
  if (objects_.full()) objects_.Erase(objects_.begin());
  objects_.Push(object);
}

bool PointerPrefetcher::Step() {
  if (objects_.empty()) return false;
  BoundedVector<Object, 32> ready;
  bool asked = false;
  {
    const Pager::Lock lock(pager_);
    const size_t requests = pager_.requests().size();
    size_t waiting = 0;
    for (Object& object : objects_) {
      const Next next = ready.full() ? Next::kWait : Consider(object);
      if (next == Next::kRead) ready.Push(object);
      if (next == Next::kWait) objects_[waiting++] = object;
    }
    objects_.Truncate(waiting);
    if (waiting > 0) pager_.WaitForProgress(Role::kPrefetcher);
    asked = pager_.requests().size() > requests;
  }
  for (const Object& object : ready) Read(object);
  return asked || !ready.empty();
}

PointerPrefetcher::Next PointerPrefetcher::Consider(Object& object) {
  const PageNo page(object.address / kPageSize);
  const Chunk* const chunk = pager_.ledger().table().Find(page);
  const size_t i = page.index_in_chunk();
  if (chunk == nullptr || !(chunk->resident()[i] || chunk->stored()[i])) return Next::kDrop;
  if (chunk->resident()[i]) return object.hops > 0 ? Next::kRead : Next::kDrop;
  if (!chunk->busy()[i] && pager_.RequestFor(page) == nullptr) {
    if (std::exchange(object.asked, true)) return Next::kDrop;
    pager_.Ask({.pages = {page, 1, 1, std::nullopt},
                .protect = pager_.protection().pays(),
                .hinted = true});
    pager_.follow_credit() = kFollowCredit;
  }
  return object.hops > 0 ? Next::kWait : Next::kDrop;
}

// A load could wait for a page that only this thread would bring, or crash on a stale pointer.
// Through this file, either is just an error.
void PointerPrefetcher::Read(const Object& object) {
  if (!memory_.valid()) memory_ = OpenInProc("thread-self/mem");
  std::array<uintptr_t, 64> words{};
  raw::Syscall(SYS_pread64, memory_.get(), words.data(),
               static_cast<size_t>(std::bit_width(object.pointers)) * sizeof words[0],
               object.address);
  for (uint64_t rest = object.pointers; rest != 0; rest &= rest - 1) {
    const uintptr_t target = words[static_cast<size_t>(std::countr_zero(rest))];
    if (target != 0) Add({target, object.pointers, object.hops - 1, false});
  }
}

}  // namespace farmem
