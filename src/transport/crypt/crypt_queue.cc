#include "transport/crypt/crypt_queue.h"

#include <cerrno>
#include <cstring>

#include "base/bounded_vector.h"
#include "transport/mapping.h"
#include "transport/queue_support.h"

namespace farmem {
namespace {

// Where encrypted pages wait for the store, since the caller's buffer must keep its plaintext. It
// has room to encrypt one chunk while another travels. It is a ring, whose slices may be released
// in any order.
class CiphertextRing {
 public:
  static constexpr size_t kPages = 2 * kChunkPages;

  struct Slice {
    size_t first;
    size_t pages;
    bool released;
  };

  explicit CiphertextRing(Mapping memory) : memory_(std::move(memory)) {}

  bool HasRoom(size_t pages) { return Place(pages).has_value(); }
  Slice& Allocate(size_t pages) {
    const std::optional<size_t> first = Place(pages);
    FARMEM_CHECK(first.has_value());
    slices_.Push({first.value_or(0), pages, false});
    return slices_[slices_.size() - 1];
  }
  std::byte* memory(const Slice& slice) const { return memory_.get() + slice.first * kPageSize; }
  void Release(Slice& slice) {
    slice.released = true;
    while (!slices_.empty() && slices_.front().released) slices_.Pop();
  }

 private:
  std::optional<size_t> Place(size_t pages) {
    if (slices_.empty()) return 0;
    const Slice& newest = slices_[slices_.size() - 1];
    const size_t oldest = slices_.front().first;
    const size_t end = newest.first + newest.pages;
    const bool wrapped = end <= oldest;
    if (end + pages <= (wrapped ? oldest : kPages)) return end;
    if (!wrapped && pages <= oldest) return 0;
    return std::nullopt;
  }

  const Mapping memory_;
  Fifo<Slice, kPages> slices_;
};

class CryptQueue final : public Queue {
 public:
  CryptQueue(std::unique_ptr<Queue> inner, Mapping ring, const FamilyKey& key,
             const TagDirectory& tags)
      : key_(key),
        tags_(tags),
        cipher_(key.cipher()),
        ring_(std::move(ring)),
        inner_(std::move(inner)) {}

  void Push(const Transfer& transfer) override {
    CheckBounds(transfer);
    FARMEM_CHECK(!free_.empty() || used_ < kQueueDepth);
    const uint16_t id = free_.empty() ? used_++ : free_.Pop();
    jobs_[id] = {transfer, nullptr};
    if (tags_.Find(transfer.slab) == nullptr) return arrived_.Push({id, EINVAL});
    if (transfer.direction == Direction::kWrite) return to_encrypt_.Push(id);
    Forward(id, transfer.buffer);
  }

  size_t Reap(std::span<Completion> completions) override {
    do {
      for (size_t pages = 0; pages < kChunkPages && CanEncrypt();) pages += EncryptNext();
      Collect();
    } while (CanEncrypt());

    // One chunk at a time, so that the caller gets it while it is in the cache.
    size_t count = 0;
    for (size_t opened = 0; opened < kChunkPages && count < completions.size() && !arrived_.empty();
         arrived_.Pop()) {
      auto [id, error] = arrived_.front();
      const Transfer& transfer = jobs_[id].transfer;
      if (error == 0 && transfer.direction == Direction::kRead) {
        error = Open(transfer);
        opened += transfer.pages;
      }
      completions[count++] = {transfer.tag, error};
      free_.Push(static_cast<uint16_t>(id));
    }
    return count;
  }

  void Wait(std::span<const int> descriptors, Duration timeout) override {
    if (arrived_.empty() && !CanEncrypt()) inner_->Wait(descriptors, timeout);
  }

  void Hurry() override { inner_->Hurry(); }
  size_t copies() const override { return inner_->copies(); }

 private:
  struct Job {
    Transfer transfer;
    CiphertextRing::Slice* slice;
  };

  static Gcm::Nonce NonceOf(const WriteNumber& write, SlabId slab, size_t page) {
    const uint64_t place = static_cast<uint64_t>(slab) * kSlabPages + page;
    Gcm::Nonce nonce;
    std::memcpy(nonce.data(), write.data(), write.size());
    std::memcpy(nonce.data() + write.size(), &place, nonce.size() - write.size());
    return nonce;
  }

  void Forward(uint16_t id, std::byte* buffer) {
    Transfer transfer = jobs_[id].transfer;
    transfer.buffer = buffer;
    transfer.tag = id;
    inner_->Push(transfer);
  }

  bool CanEncrypt() {
    return !to_encrypt_.empty() && ring_.HasRoom(jobs_[to_encrypt_.front()].transfer.pages);
  }

  // Returns its number of pages.
  size_t EncryptNext() {
    const uint16_t id = to_encrypt_.front();
    to_encrypt_.Pop();
    const Transfer& transfer = jobs_[id].transfer;
    const std::optional<WriteNumber> write = key_.NextWrite();
    if (!write) {
      arrived_.Push({id, EKEYEXPIRED});
      return transfer.pages;
    }
    jobs_[id].slice = &ring_.Allocate(transfer.pages);
    std::byte* const sealed = ring_.memory(*jobs_[id].slice);
    const SlabTags& tags = *tags_.Find(transfer.slab);
    for (size_t i = 0; i < transfer.pages; ++i) {
      const size_t page = transfer.first_page + i;
      tags[page] = {*write, cipher_.Seal(NonceOf(*write, transfer.slab, page),
                                         transfer.buffer + i * kPageSize, sealed + i * kPageSize)};
    }
    Forward(id, sealed);
    return transfer.pages;
  }

  void Collect() {
    std::array<Completion, 64> completions;
    for (const Completion& done : std::span(completions).first(inner_->Reap(completions))) {
      if (CiphertextRing::Slice* const slice = jobs_[done.tag].slice) ring_.Release(*slice);
      arrived_.Push(done);
    }
  }

  int Open(const Transfer& transfer) {
    const SlabTags& tags = *tags_.Find(transfer.slab);
    for (size_t i = 0; i < transfer.pages; ++i) {
      const size_t page = transfer.first_page + i;
      std::byte* const bytes = transfer.buffer + i * kPageSize;
      if (tags[page].write == WriteNumber{}) {
        std::memset(bytes, 0, kPageSize);
      } else if (!cipher_.Open(NonceOf(tags[page].write, transfer.slab, page), tags[page].tag,
                               bytes)) {
        return EBADMSG;
      }
    }
    return 0;
  }

  const FamilyKey& key_;
  const TagDirectory& tags_;
  Gcm cipher_;
  std::array<Job, kQueueDepth> jobs_;  // The inner queue's tags are indices here.
  uint16_t used_ = 0;
  BoundedVector<uint16_t, kQueueDepth> free_;
  Fifo<uint16_t, kQueueDepth> to_encrypt_;
  Fifo<Completion, kQueueDepth> arrived_;
  CiphertextRing ring_;
  const std::unique_ptr<Queue> inner_;  // Last, so that it is destroyed before the buffer.
};

}  // namespace

absl::StatusOr<std::unique_ptr<Queue>> MakeCryptQueue(std::unique_ptr<Queue> inner,
                                                      const FamilyKey& key,
                                                      const TagDirectory& tags) {
  Mapping ring = MapAligned(CiphertextRing::kPages * kPageSize);
  if (ring == nullptr) return ErrnoStatus(errno, "raise ulimit -v: cannot map room to encrypt");
  return std::make_unique<CryptQueue>(std::move(inner), std::move(ring), key, tags);
}

}  // namespace farmem
