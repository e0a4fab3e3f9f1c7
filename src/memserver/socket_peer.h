#pragma once

#include <array>

#include "base/fd.h"
#include "base/poll_window.h"
#include "memserver/peer.h"
#include "memserver/thresholds.h"

namespace farmem::memserver {

// A client on a blocking socket. One thread uses it, and may be left with SIGPIPE blocked.
class SocketPeer final : public Peer {
 public:
  explicit SocketPeer(int socket) : socket_(socket) {}

  int socket() const { return socket_; }

  // Reads ahead, so that a small request costs one system call.
  bool Read(std::span<std::byte> bytes) override;
  // Pages go straight to their place unless they were read ahead.
  bool Read(Pieces& pieces) override;
  bool Write(Pieces& pieces) override;

 private:
  ssize_t Receive();
  size_t TakeBuffered(void* to, size_t limit);
  bool Copy(Pieces& pieces);
  bool Splice(Pieces& pieces);
  bool OpenPipe();

  const int socket_;
  Fd pipe_in_;
  Fd pipe_out_;
  bool can_splice_ = true;
  bool sent_one_page_ = false;
  PollWindow window_{kPollForNextRead};
  std::span<std::byte> buffered_;
  std::array<std::byte, kReadAheadBytes> buffer_;
};

}  // namespace farmem::memserver
