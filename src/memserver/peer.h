#pragma once

#include <span>

#include "transport/wire/protocol.h"
#include "transport/wire/stream.h"

namespace farmem::memserver {

// The pieces of one request or reply: a header, and the pages of a batch.
using Pieces = wire::Stream<wire::kMaxBatch + 1>;

// The bytes from and to a client, after the handshake. Each call waits for as long as it takes,
// and returns false once the connection has ended.
class Peer {
 public:
  virtual ~Peer() = default;

  virtual bool Read(std::span<std::byte> bytes) = 0;  // For headers and items.
  virtual bool Read(Pieces& pieces) = 0;              // For pages.

  // All pieces after the first may be sent without a copy, so they must not change until the client
  // has received them. That holds for the pages of a read.
  virtual bool Write(Pieces& pieces) = 0;
};

}  // namespace farmem::memserver
