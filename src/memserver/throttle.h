#pragma once

#include "memserver/clients.h"
#include "memserver/peer.h"

namespace farmem::memserver {

// Holds one connection to its tenant's share of the bandwidth. Directions are the client's.
class Throttle {
 public:
  Throttle(Tenants& tenants, Client& client, const Attachment& attachment)
      : tenants_(tenants), client_(client), attachment_(attachment) {}

  bool is_limited() const { return tenants_.shaper(Direction::kRead).rate() != 0; }

  // Waits for a turn, and returns how many of the bytes it is for: whole pages, or all that is
  // left. Returns 0 once the server has dropped the connection.
  size_t AwaitTurn(Direction direction, size_t bytes);

  // Writes the pieces of a read, or reads those of a write.
  bool Move(Peer& peer, Direction direction, Pieces& pieces) {
    if (is_limited()) return MoveInTurns(peer, direction, pieces);
    return direction == Direction::kRead ? peer.Write(pieces) : peer.Read(pieces);
  }

  // Adds a request that has been served to the tenant's usage.
  void Count(Direction direction, size_t bytes, Clock::time_point received);

 private:
  bool MoveInTurns(Peer& peer, Direction direction, Pieces& pieces);

  Tenants& tenants_;
  Client& client_;
  const Attachment& attachment_;
};

}  // namespace farmem::memserver
