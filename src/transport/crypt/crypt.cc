#include "transport/crypt/crypt.h"

#include <cerrno>
#include <cstring>
#include <vector>

#include "transport/crypt/crypt_queue.h"

#include "base/random.h"

namespace farmem {
namespace {

// What Share leaves in memory for a forked child. The ticket ends with its random name, so that the
// child can tell that it has the right one.
struct ForkState {
  std::string name;
  std::shared_ptr<FamilyKey> key;
  std::vector<std::shared_ptr<SlabTags>> tags;  // By slab id.
};
constexpr size_t kForkStateNameBytes = 8;
constinit std::atomic<ForkState*> latest_fork_state = nullptr;
// Whether this process made the latest one, and not an ancestor. A process id cannot tell, since
// namespaces repeat them, so the flag lies in a page that the kernel clears in a child.
constinit std::atomic<std::atomic<bool>*> fork_state_is_ours = nullptr;

absl::Status PrepareForForks() {
  if (fork_state_is_ours != nullptr) return absl::OkStatus();
  const PageRange page = raw::Map(kPageSize);
  if (page.empty()) return ErrnoStatus(ENOMEM, "raise ulimit -v: cannot map a page for --encrypt");
  const long result = raw::Advise(page, MADV_WIPEONFORK);
  std::atomic<bool>* none = nullptr;
  auto* const flag = reinterpret_cast<std::atomic<bool>*>(page.pointer());
  if (result != 0 || !fork_state_is_ours.compare_exchange_strong(none, flag)) raw::Unmap(page);
  if (result == 0) return absl::OkStatus();
  return ErrnoStatus(static_cast<int>(-result), "--encrypt needs MADV_WIPEONFORK");
}

// A forked child never destroys its parent's store, whose references would keep the object alive
// for good, and it is about to free the parent's heap blocks. So it moves the object into a block
// of its own.
template <typename T>
std::shared_ptr<T> Inherited(const std::shared_ptr<T>& object) {
  if (object == nullptr || *fork_state_is_ours.load()) return object;
  return std::make_shared<T>(std::move(*object));
}

class EncryptedStore final : public Store {
 public:
  EncryptedStore(std::unique_ptr<Store> inner, std::shared_ptr<FamilyKey> key)
      : inner_(std::move(inner)), key_(std::move(key)) {}

  void Keep(SlabId slab, std::shared_ptr<SlabTags> tags) {
    tags_.Set(slab, std::move(tags));
    ids_ = std::max(ids_, static_cast<size_t>(slab) + 1);
  }

  absl::StatusOr<std::unique_ptr<Queue>> OpenQueue(Lane lane) override {
    absl::StatusOr<std::unique_ptr<Queue>> queue = inner_->OpenQueue(lane);
    if (!queue.ok()) return queue;
    return MakeCryptQueue(*std::move(queue), *key_, tags_);
  }

  absl::StatusOr<SlabId> Allocate() override {
    std::shared_ptr<SlabTags> tags = SlabTags::Make();
    if (tags == nullptr) return ErrnoStatus(ENOMEM, "raise ulimit -v: cannot map room for tags");
    absl::StatusOr<SlabId> slab = inner_->Allocate();
    if (slab.ok()) Keep(*slab, std::move(tags));
    return slab;
  }

  absl::Status Free(SlabId slab) override {
    if (tags_.Find(slab) != nullptr) tags_.Set(slab, nullptr);
    return inner_->Free(slab);
  }

  absl::StatusOr<Inheritance> Share() override {
    auto fork_state = std::make_unique<ForkState>();
    fork_state->name.resize(kForkStateNameBytes);
    FARMEM_RETURN_IF_ERROR(FillRandomly(fork_state->name.data(), kForkStateNameBytes, "--encrypt"));
    absl::StatusOr<Inheritance> share = inner_->Share();
    if (!share.ok()) return share;
    share->ticket += fork_state->name;
    fork_state->key = key_;
    for (size_t id = 0; id < ids_; ++id) fork_state->tags.push_back(tags_.Find(SlabId(id)));
    const ForkState* const earlier = latest_fork_state.exchange(fork_state.release());
    if (fork_state_is_ours.load()->exchange(true)) delete earlier;  // An ancestor's may be gone.
    return share;
  }

  absl::StatusOr<size_t> Thaw(std::span<SlabId> slabs) override { return inner_->Thaw(slabs); }
  bool nearly_full() const override { return inner_->nearly_full(); }
  absl::StatusOr<Health> Probe(Duration max_wait) override { return inner_->Probe(max_wait); }

 private:
  const std::unique_ptr<Store> inner_;
  const std::shared_ptr<FamilyKey> key_;
  TagDirectory tags_;
  size_t ids_ = 0;  // Every slab's id is below this.
};

}  // namespace

absl::Status PrepareForEncryption() {
  LoadWideGcm();
  const absl::Status status = Gcm::Check();
  if (status.ok()) return absl::OkStatus();
  return {status.code(), "--encrypt (FARMEM_ENCRYPT): " + std::string(status.message())};
}

absl::StatusOr<std::unique_ptr<Store>> Encrypt(std::unique_ptr<Store> inner) {
  FARMEM_RETURN_IF_ERROR(Gcm::Check());
  FARMEM_RETURN_IF_ERROR(PrepareForForks());
  Gcm::Key key;
  FARMEM_RETURN_IF_ERROR(FillRandomly(key.data(), key.size(), "--encrypt"));
  const long shared = raw::Syscall(SYS_mmap, 0, kPageSize, PROT_READ | PROT_WRITE,
                                   MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (raw::Failed(shared)) {
    return ErrnoStatus(static_cast<int>(-shared), "raise ulimit -v: cannot map room for nonces");
  }
  auto family = std::make_shared<FamilyKey>(
      key, PageRange::Covering(reinterpret_cast<void*>(shared), kPageSize));
  explicit_bzero(key.data(), key.size());
  return std::make_unique<EncryptedStore>(std::move(inner), std::move(family));
}

absl::StatusOr<std::unique_ptr<Store>> InheritEncrypted(
    Inheritance inheritance,
    absl::FunctionRef<absl::StatusOr<std::unique_ptr<Store>>(Inheritance)> inherit_inner) {
  const std::unique_ptr<ForkState> fork_state(latest_fork_state.exchange(nullptr));
  if (fork_state == nullptr || !inheritance.ticket.ends_with(fork_state->name)) {
    return absl::FailedPreconditionError("the key of the encrypted store was not inherited");
  }
  inheritance.ticket.resize(inheritance.ticket.size() - kForkStateNameBytes);
  absl::StatusOr<std::unique_ptr<Store>> inner = inherit_inner(std::move(inheritance));
  if (!inner.ok()) return inner;
  auto store = std::make_unique<EncryptedStore>(*std::move(inner), Inherited(fork_state->key));
  for (size_t id = 0; id < fork_state->tags.size(); ++id) {
    store->Keep(SlabId(id), Inherited(fork_state->tags[id]));
  }
  return store;
}

}  // namespace farmem
