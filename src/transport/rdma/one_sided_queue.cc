// Order on the wire:
//  - A READ after a WRITE on one queue pair sees it, but a completed WRITE may not yet be visible
//    to another queue pair. So a chain with a WRITE ends in a READ, whose completion stands for it.
//    This needs slabs registered without IBV_ACCESS_RELAXED_ORDERING.
//  - A WRITE may overtake an earlier READ. No fence is needed, because the caller never has both
//    in flight for one page, and what the closing READ fetches is thrown away.
#include "transport/rdma/one_sided_queue.h"

#include <cerrno>
#include <cstring>

#include "transport/queue_support.h"

namespace farmem::rdma {

OneSidedQueue::OneSidedQueue(std::unique_ptr<Link> link, const KeyDirectory& keys, Duration timeout,
                             std::atomic<int>& write_error)
    : link_(std::move(link)),
      shape_(link_->shape()),
      keys_(keys),
      write_error_(write_error),
      stall_timer_(timeout) {
  FARMEM_CHECK(shape_.buffer.size() >= kBufferSize);
}

OneSidedQueue::~OneSidedQueue() { Fail(ECANCELED); }

void OneSidedQueue::Push(const Transfer& transfer) {
  CheckBounds(transfer);
  int error = error_;
  if (error == 0 && transfer.direction == Direction::kWrite) error = write_error_;
  if (error == 0 && !keys_.Find(transfer.slab)) error = EINVAL;
  if (error != 0) return done_.Push({transfer.tag, error});
  waiting_.Push(transfer);
}

size_t OneSidedQueue::Reap(std::span<Completion> completions) {
  PostChains();
  if (!chains_.empty()) {
    int error = 0;
    const size_t finished = link_->Poll(error).size();
    for (size_t i = 0; i < finished && error_ == 0; ++i) {
      RetireChain();
      PostChains();
    }
    if (finished > 0) {
      stall_timer_.NoteProgress();
    } else if (error != 0 || stall_timer_.Expired()) {
      Fail(error != 0 ? error : ETIMEDOUT);
    }
  }
  return done_.PopInto(completions);
}

void OneSidedQueue::Wait(std::span<const int> descriptors, Duration timeout) {
  PostChains();
  if (!done_.empty()) return;
  if (chains_.empty()) {
    SleepUntil({}, descriptors, timeout);
  } else {
    link_->Wait(descriptors, std::min(timeout, stall_timer_.max_sleep()));
  }
}

void OneSidedQueue::PostChains() {
  while (!waiting_.empty() && HasRoom({})) {
    Chain chain;
    do AddPiece(chain, *keys_.Find(waiting_.front().slab));
    while (!waiting_.empty() && HasRoom(chain));
    Post(chain);
  }
}

// For a piece, and a closing READ.
bool OneSidedQueue::HasRoom(const Chain& chain) const {
  return chain.pages < kChainPages && ring_used_ < kRingPages &&
         requests_in_flight_ + chain.requests + 2 <= shape_.send_depth;
}

void OneSidedQueue::AddPiece(Chain& chain, uint32_t key) {
  Transfer& rest = waiting_.front();
  const uint32_t pages =
      std::min({rest.pages, kChainPages - chain.pages, kRingPages - ring_used_,
                kRingPages - ring_next_, shape_.max_message / uint32_t{kPageSize}});
  const uint32_t bytes = pages * uint32_t{kPageSize};
  const bool is_read = rest.direction == Direction::kRead;
  if (!is_read) {
    std::memcpy(RingAt(ring_next_), rest.buffer, bytes);
    link_->NoteCopy(bytes);
  }
  AddRequest(chain, is_read ? IBV_WR_RDMA_READ : IBV_WR_RDMA_WRITE,
             {ring_next_ * kPageSize, bytes, shape_.key}, key, rest.first_page * kPageSize);
  pieces_.Push({rest.buffer, rest.tag, ring_next_, pages, is_read, pages == rest.pages});
  ++chain.pieces;
  chain.pages += pages;
  ring_used_ += pages;
  ring_next_ = (ring_next_ + pages) % kRingPages;

  rest.buffer += bytes;
  rest.first_page += pages;
  rest.pages -= pages;
  if (rest.pages == 0) waiting_.Pop();
}

// Neighbours in a slab share a request, wherever their frames are.
void OneSidedQueue::AddRequest(Chain& chain, ibv_wr_opcode opcode, ibv_sge local, uint32_t key,
                               uint64_t remote) {
  if (chain.requests > 0) {
    const ibv_send_wr& last = requests_[chain.requests - 1];
    ibv_sge& gather = *last.sg_list;
    if (last.opcode == opcode && last.wr.rdma.rkey == key &&
        last.wr.rdma.remote_addr + gather.length == remote &&
        gather.addr + gather.length == local.addr &&
        gather.length + local.length <= shape_.max_message) {
      gather.length += local.length;
      return;
    }
    requests_[chain.requests - 1].next = &requests_[chain.requests];
  }
  ibv_send_wr& request = requests_[chain.requests] = {};
  request.sg_list = &(gathers_[chain.requests++] = local);
  request.num_sge = 1;
  request.opcode = opcode;
  request.wr.rdma = {remote, key};
}

void OneSidedQueue::Post(Chain chain) {
  if (const ibv_send_wr& last = requests_[chain.requests - 1]; last.opcode == IBV_WR_RDMA_WRITE) {
    // Not empty: a device may answer an empty READ without going to memory.
    constexpr uint32_t kBytes = 8;
    AddRequest(chain, IBV_WR_RDMA_READ, {kRingPages * kPageSize, kBytes, shape_.key},
               last.wr.rdma.rkey, last.wr.rdma.remote_addr + last.sg_list->length - kBytes);
  }
  // Its completion also frees the places of the unsignalled requests before it.
  requests_[chain.requests - 1].send_flags = IBV_SEND_SIGNALED;
  requests_in_flight_ += chain.requests;
  chains_.Push(chain);
  if (const int error = link_->PostSends(requests_.data())) Fail(error);
}

void OneSidedQueue::RetireChain() {
  const Chain chain = chains_.front();
  chains_.Pop();
  for (uint32_t i = 0; i < chain.pieces; ++i, pieces_.Pop()) {
    const Piece& piece = pieces_.front();
    if (piece.is_read) {
      std::memcpy(piece.frame, RingAt(piece.ring_page), piece.pages * kPageSize);
      link_->NoteCopy(piece.pages * kPageSize);
    }
    if (piece.is_last) done_.Push({piece.tag, 0});
  }
  requests_in_flight_ -= chain.requests;
  ring_used_ -= chain.pages;
  if (ring_used_ == 0) ring_next_ = 0;  // Lone faults then keep to one warm page.
}

// The device never had the caller's buffers, so they can be given back at once.
void OneSidedQueue::Fail(int error) {
  if (error_ != 0) return;
  error_ = error;
  link_->HangUp();
  chains_.Clear();
  for (; !pieces_.empty(); pieces_.Pop()) {
    if (!pieces_.front().is_read) write_error_ = error;
    if (pieces_.front().is_last) done_.Push({pieces_.front().tag, error});
  }
  for (; !waiting_.empty(); waiting_.Pop()) done_.Push({waiting_.front().tag, error});
}

}  // namespace farmem::rdma
