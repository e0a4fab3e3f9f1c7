#include "memserver/throttle.h"

namespace farmem::memserver {

size_t Throttle::AwaitTurn(Direction direction, size_t bytes) {
  if (attachment_.dropped) return 0;
  if (!is_limited()) return bytes;
  Shaper& shaper = tenants_.shaper(direction);
  const size_t quantum = shaper.quantum() * kPageSize;
  if (bytes >= quantum + kPageSize) bytes = quantum;  // A header is not worth a turn of its own.
  shaper.Acquire(client_.tenant.flows[static_cast<size_t>(direction)], bytes, attachment_.lane,
                 client_.hurried);
  if (attachment_.lane == Lane::kPrefetch) {
    size_t hurried = client_.hurried;
    client_.hurried.compare_exchange_strong(hurried, hurried - std::min(hurried, bytes));
  }
  return bytes;
}

void Throttle::Count(Direction direction, size_t bytes, Clock::time_point received) {
  Usage& usage = client_.tenant.usage;
  usage.bytes[static_cast<size_t>(direction)] += bytes;
  if (direction != Direction::kRead) return;
  const Duration time = Clock::now() - received;
  ++usage.latencies[Latencies::BucketOf(time)];
  usage.read_time += time.count();
}

bool Throttle::MoveInTurns(Peer& peer, Direction direction, Pieces& pieces) {
  Pieces slice;
  while (!pieces.empty()) {
    size_t allowed = AwaitTurn(direction, pieces.end() - pieces.moved());
    if (allowed == 0) return false;
    while (allowed > 0) {
      const iovec piece = *pieces.Next().msg_iov;
      const size_t bytes = std::min(allowed, piece.iov_len);
      slice.Append(piece.iov_base, bytes);
      pieces.Advance(bytes);
      allowed -= bytes;
    }
    if (!(direction == Direction::kRead ? peer.Write(slice) : peer.Read(slice))) return false;
  }
  return true;
}

}  // namespace farmem::memserver
