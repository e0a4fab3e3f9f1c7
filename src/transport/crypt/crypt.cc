#include "transport/crypt/crypt.h"

#include <cerrno>
#include <cstring>
#include <vector>

#include "transport/crypt/crypt_queue.h"

#include "base/random.h"

namespace farmem {
namespace {

// What a Share leaves in memory for the child. Its name ends the ticket.
struct Bequest {
  std::string name;
  std::shared_ptr<FamilyKey> key;
  std::vector<std::shared_ptr<SlabSeals>> seals;  // By slab id.
};
constexpr size_t kBequestNameBytes = 8;
constinit std::atomic<Bequest*> latest_bequest = nullptr;
// Whether this very process made it. A process id cannot tell, since namespaces repeat them, so the
// flag lies in a page that the kernel clears in a child.
constinit std::atomic<std::atomic<bool>*> bequest_is_ours = nullptr;

absl::Status PrepareForBequests() {
  if (bequest_is_ours != nullptr) return absl::OkStatus();
  const PageRange page = raw::Map(kPageSize);
  if (page.empty()) return ErrnoStatus(ENOMEM, "raise ulimit -v: cannot map a page for --encrypt");
  const long result = raw::Advise(page, MADV_WIPEONFORK);
  std::atomic<bool>* none = nullptr;
  auto* const flag = reinterpret_cast<std::atomic<bool>*>(page.pointer());
  if (result != 0 || !bequest_is_ours.compare_exchange_strong(none, flag)) raw::Unmap(page);
  if (result == 0) return absl::OkStatus();
  return ErrnoStatus(static_cast<int>(-result), "--encrypt needs MADV_WIPEONFORK");
}

// The parent's store counts as an owner for good, and its blocks are about to be freed. So a forked
// child moves what it keeps into blocks of its own.
template <typename T>
std::shared_ptr<T> Inherited(const std::shared_ptr<T>& object) {
  if (object == nullptr || *bequest_is_ours.load()) return object;
  return std::make_shared<T>(std::move(*object));
}

class EncryptedStore final : public Store {
 public:
  EncryptedStore(std::unique_ptr<Store> inner, std::shared_ptr<FamilyKey> key)
      : inner_(std::move(inner)), key_(std::move(key)) {}

  void Keep(SlabId slab, std::shared_ptr<SlabSeals> seals) {
    seals_.Set(slab, std::move(seals));
    ids_ = std::max(ids_, static_cast<size_t>(slab) + 1);
  }

  absl::StatusOr<std::unique_ptr<Queue>> OpenQueue(Lane lane) override {
    absl::StatusOr<std::unique_ptr<Queue>> queue = inner_->OpenQueue(lane);
    if (!queue.ok()) return queue;
    return MakeCryptQueue(*std::move(queue), *key_, seals_);
  }

  absl::StatusOr<SlabId> Allocate() override {
    std::shared_ptr<SlabSeals> seals = SlabSeals::Make();
    if (seals == nullptr) return ErrnoStatus(ENOMEM, "raise ulimit -v: cannot map room for tags");
    absl::StatusOr<SlabId> slab = inner_->Allocate();
    if (slab.ok()) Keep(*slab, std::move(seals));
    return slab;
  }

  absl::Status Free(SlabId slab) override {
    if (seals_.Find(slab) != nullptr) seals_.Set(slab, nullptr);
    return inner_->Free(slab);
  }

  absl::StatusOr<Inheritance> Share() override {
    auto bequest = std::make_unique<Bequest>();
    bequest->name.resize(kBequestNameBytes);
    FARMEM_RETURN_IF_ERROR(FillRandomly(bequest->name.data(), kBequestNameBytes, "--encrypt"));
    absl::StatusOr<Inheritance> share = inner_->Share();
    if (!share.ok()) return share;
    share->ticket += bequest->name;
    bequest->key = key_;
    for (size_t id = 0; id < ids_; ++id) bequest->seals.push_back(seals_.Find(SlabId(id)));
    const Bequest* const earlier = latest_bequest.exchange(bequest.release());
    if (bequest_is_ours.load()->exchange(true)) delete earlier;  // An ancestor's may be freed.
    return share;
  }

  absl::StatusOr<size_t> Thaw(std::span<SlabId> slabs) override { return inner_->Thaw(slabs); }
  bool nearly_full() const override { return inner_->nearly_full(); }
  absl::StatusOr<Health> Probe(Duration patience) override { return inner_->Probe(patience); }

 private:
  const std::unique_ptr<Store> inner_;
  const std::shared_ptr<FamilyKey> key_;
  SealDirectory seals_;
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
  FARMEM_RETURN_IF_ERROR(PrepareForBequests());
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
  const std::unique_ptr<Bequest> bequest(latest_bequest.exchange(nullptr));
  if (bequest == nullptr || !inheritance.ticket.ends_with(bequest->name)) {
    return absl::FailedPreconditionError("the key of the encrypted store was not inherited");
  }
  inheritance.ticket.resize(inheritance.ticket.size() - kBequestNameBytes);
  absl::StatusOr<std::unique_ptr<Store>> inner = inherit_inner(std::move(inheritance));
  if (!inner.ok()) return inner;
  auto store = std::make_unique<EncryptedStore>(*std::move(inner), Inherited(bequest->key));
  for (size_t id = 0; id < bequest->seals.size(); ++id) {
    store->Keep(SlabId(id), Inherited(bequest->seals[id]));
  }
  return store;
}

}  // namespace farmem
