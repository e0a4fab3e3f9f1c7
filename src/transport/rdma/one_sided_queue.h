#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <optional>

#include "transport/fifo.h"
#include "transport/rdma/link.h"
#include "transport/slab_directory.h"
#include "transport/stall_timer.h"
#include "transport/store.h"

namespace farmem::rdma {

// The remote key of each slab. The device knows a slab's first byte as address 0.
using KeyDirectory = SlabDirectory<std::optional<uint32_t>>;

// Moves pages by RDMA READ and WRITE, through a ring of pages in the link's buffer. Requests go
// out in chains, and only the last of each is signalled. After its first error the queue fails
// every transfer.
class OneSidedQueue final : public Queue {
 public:
  static constexpr uint32_t kRingPages = 256;
  static constexpr size_t kBufferSize = (kRingPages + 1) * kPageSize;

  // `write_error` is as for StreamQueue.
  OneSidedQueue(std::unique_ptr<Link> link, const KeyDirectory& keys, Duration timeout,
                std::atomic<int>& write_error);
  ~OneSidedQueue() override;

  void Push(const Transfer& transfer) override;
  size_t Reap(std::span<Completion> completions) override;
  void Wait(std::span<const int> descriptors, Duration timeout) override;

 private:
  // With four chains in the ring, one is copied while the others are on the wire.
  static constexpr uint32_t kChainPages = kRingPages / 4;

  // The part of a transfer that is in consecutive pages of the ring.
  struct Piece {
    std::byte* frame;
    uint64_t tag;
    uint32_t ring_page;
    uint32_t pages;
    bool is_read;
    bool is_last;
  };
  struct Chain {
    uint32_t pieces = 0;
    uint32_t requests = 0;
    uint32_t pages = 0;
  };

  void PostChains();
  bool HasRoom(const Chain& chain) const;
  void AddPiece(Chain& chain, uint32_t key);
  void AddRequest(Chain& chain, ibv_wr_opcode opcode, ibv_sge local, uint32_t key, uint64_t remote);
  void Post(Chain chain);
  void RetireChain();
  void Fail(int error);
  std::byte* RingAt(uint32_t page) const { return shape_.buffer.data() + page * kPageSize; }

  const std::unique_ptr<Link> link_;
  const Link::Shape shape_;
  const KeyDirectory& keys_;
  std::atomic<int>& write_error_;
  StallTimer stall_timer_;
  int error_ = 0;

  uint32_t ring_next_ = 0;
  uint32_t ring_used_ = 0;
  uint32_t requests_in_flight_ = 0;
  std::array<ibv_send_wr, kChainPages + 1> requests_;  // Of the chain being formed.
  std::array<ibv_sge, kChainPages + 1> gathers_;

  Fifo<Transfer, kQueueDepth> waiting_;  // The front one shrinks as its pieces are posted.
  Fifo<Piece, kRingPages> pieces_;
  Fifo<Chain, kRingPages> chains_;
  Fifo<Completion, kQueueDepth> done_;
};

}  // namespace farmem::rdma
