#pragma once

#include <mutex>
#include <vector>

#include "base/fd.h"

namespace farmem::memserver {

// Passes the connections that clients hand over to the thread that does handshakes. Any thread may
// call.
class HandoverQueue {
 public:
  explicit HandoverQueue(size_t room);

  // Returns false for anything but one end of a pair of stream sockets. While there is no room, the
  // connection is closed.
  bool Push(Fd socket);

  // Readable while TakeAll has something to give.
  int event_fd() const { return event_fd_.get(); }
  std::vector<Fd> TakeAll();

 private:
  const size_t room_;
  const Fd event_fd_;
  std::mutex mutex_;
  std::vector<Fd> waiting_;
};

}  // namespace farmem::memserver
