#include "memserver/slab.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <cerrno>

#include "memserver/rate_limited_log.h"
#include "transport/store.h"

namespace farmem::memserver {
namespace {

constexpr int kMadviseCollapse = 25;  // Linux 6.1. Debian 12's libc lacks the name.

// Most systems give memory files small pages, each of which costs the client a fault. Collapsing
// works whatever the system's setting, but only on a range that already has a page.
void TryHugePages(int file) {
  const Mapping mapping = MapAligned(kSlabSize, file);
  if (mapping == nullptr) return;
  for (size_t offset = 0; offset < kSlabSize; offset += kChunkSize) {
    if (fallocate(file, 0, static_cast<off_t>(offset), kPageSize) != 0) return;
  }
  madvise(mapping.get(), kSlabSize, kMadviseCollapse);
}

Fd CreateSealedFile() {
  Fd file(memfd_create("farmem-slab", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  if (!file.valid() || ftruncate(file.get(), kSlabSize) != 0 ||
      fcntl(file.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0) {
    return {};
  }
  TryHugePages(file.get());
  return file;
}

}  // namespace

bool Capacity::Take() {
  for (size_t used = used_; used < limit_;) {
    if (used_.compare_exchange_weak(used, used + 1)) return true;
  }
  return false;
}

std::shared_ptr<Slab> Slab::Create(Backing backing, Capacity& capacity, Capacity& quota) {
  // In this order, a tenant at its quota never holds capacity that another is asking for.
  if (!quota.Take()) return nullptr;
  if (!capacity.Take()) {
    quota.GiveBack();
    return nullptr;
  }
  std::shared_ptr<Slab> slab(new Slab(capacity, quota));
  if (backing == Backing::kFile) {
    slab->file_ = CreateSealedFile();
  } else {
    slab->memory_ = MapAligned(kSlabSize);
  }
  if (slab->file_.valid() || slab->memory_ != nullptr) return slab;
  WarnRateLimited(std::string("cannot make a slab: ") + ErrnoText(errno) +
                  "; check ulimit -n and -v");
  return nullptr;
}

const std::byte* Slab::View() {
  if (memory_ != nullptr) return memory_.get();
  std::call_once(viewed_, [this] { view_ = MapAligned(kSlabSize, file_.get()); });
  return view_.get();
}

Slab::~Slab() {
  view_.reset();
  memory_.reset();
  file_.Reset();
  capacity_.GiveBack();
  quota_.GiveBack();
}

}  // namespace farmem::memserver
