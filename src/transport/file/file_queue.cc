#include "transport/file/file_queue.h"

#include <unistd.h>

#include <array>
#include <cerrno>

#include "transport/queue_support.h"
#include "transport/ring.h"

namespace farmem {
namespace {

// What is left of a transfer. The kernel may move fewer bytes than it was asked to.
struct Remainder {
  Remainder() = default;
  explicit Remainder(const Transfer& transfer)
      : is_read(transfer.direction == Direction::kRead),
        buffer(transfer.buffer),
        bytes(BytesOf(transfer)),
        offset(static_cast<size_t>(transfer.slab) * kSlabSize + transfer.first_page * kPageSize),
        tag(transfer.tag) {}

  // Takes a count of bytes or a negated errno value. Returns whether the transfer is over.
  bool Advance(ssize_t result) {
    if (result > 0) {
      const auto moved = static_cast<size_t>(result);
      buffer += moved;
      offset += moved;
      bytes -= moved;
    } else if (result != -EINTR && result != -EAGAIN) {
      error = result == 0 ? EIO : result == -EDQUOT ? ENOSPC : static_cast<int>(-result);
    }
    return bytes == 0 || error != 0;
  }

  bool is_read = false;
  int error = 0;
  std::byte* buffer = nullptr;
  size_t bytes = 0;
  size_t offset = 0;
  uint64_t tag = 0;
};

class PlainQueue final : public InlineQueue {
 public:
  explicit PlainQueue(int file) : file_(file) {}

 private:
  int Perform(const Transfer& transfer) override {
    for (Remainder rest(transfer);;) {
      const auto offset = static_cast<off_t>(rest.offset);
      const ssize_t moved = rest.is_read ? pread(file_, rest.buffer, rest.bytes, offset)
                                         : pwrite(file_, rest.buffer, rest.bytes, offset);
      if (rest.Advance(moved < 0 ? -errno : moved)) return rest.error;
    }
  }

  const int file_;
};

class RingQueue final : public Queue {
 public:
  // The most transfers that the kernel has at once. Further ones wait in `waiting_`.
  static constexpr unsigned kSlots = 128;

  RingQueue(int file, std::unique_ptr<Ring> ring) : file_(file), ring_(std::move(ring)) {
    for (size_t slot = 0; slot < kSlots; ++slot) free_.Push(slot);
  }

  // The kernel must be done with the caller's buffers.
  ~RingQueue() override {
    waiting_.Clear();
    for (Completion ignored; free_.size() < kSlots;) {
      if (Reap({&ignored, 1}) == 0) Wait({}, kForever);
    }
  }

  void Push(const Transfer& transfer) override {
    CheckBounds(transfer);
    waiting_.Push(transfer);
  }

  size_t Reap(std::span<Completion> completions) override {
    Start();
    size_t count = 0;
    ring_->Drain(completions.size(), [&](uint64_t slot, int result) {
      if (!slots_[slot].Advance(result)) return Prepare(slot);
      completions[count++] = {slots_[slot].tag, slots_[slot].error};
      free_.Push(slot);
    });
    Start();
    return count;
  }

  void Wait(std::span<const int> descriptors, Duration timeout) override {
    Start();
    if (ring_->has_unsubmitted()) timeout = std::min<Duration>(timeout, Ring::kRetryAfter);
    SleepUntil({Readable(ring_->fd())}, descriptors, timeout);
  }

 private:
  void Start() {
    for (; !waiting_.empty() && !free_.empty(); waiting_.Pop(), free_.Pop()) {
      slots_[free_.front()] = Remainder(waiting_.front());
      Prepare(free_.front());
    }
    ring_->Submit();
  }

  void Prepare(size_t slot) {
    const Remainder& rest = slots_[slot];
    io_uring_sqe* sqe = io_uring_get_sqe(ring_->get());
    FARMEM_CHECK(sqe != nullptr);  // There is one for each slot.
    io_uring_prep_rw(rest.is_read ? IORING_OP_READ : IORING_OP_WRITE, sqe, file_, rest.buffer,
                     static_cast<unsigned>(rest.bytes), rest.offset);
    io_uring_sqe_set_data64(sqe, slot);
  }

  const int file_;
  const std::unique_ptr<Ring> ring_;
  std::array<Remainder, kSlots> slots_;
  Fifo<size_t, kSlots> free_;
  Fifo<Transfer, kQueueDepth> waiting_;
};

}  // namespace

std::unique_ptr<Queue> MakeFileQueue(int file) {
  std::unique_ptr<Ring> ring = Ring::Open(RingQueue::kSlots);
  if (ring == nullptr) return MakePlainFileQueue(file);
  return std::make_unique<RingQueue>(file, std::move(ring));
}

std::unique_ptr<Queue> MakePlainFileQueue(int file) { return std::make_unique<PlainQueue>(file); }

}  // namespace farmem
