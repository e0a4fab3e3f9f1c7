#pragma once

#include <mutex>
#include <vector>

#include "base/fd.h"

namespace farmem::memserver {

// Takes the connections that clients hand over to the thread that seats peers. Any thread may call.
class Hatch {
 public:
  explicit Hatch(size_t room);

  // Returns false for anything but one end of a pair of stream sockets. While there is no room, the
  // connection is closed.
  bool Put(Fd socket);

  // Readable while TakeAll has something to give.
  int bell() const { return bell_.get(); }
  std::vector<Fd> TakeAll();

 private:
  const size_t room_;
  const Fd bell_;
  std::mutex mutex_;
  std::vector<Fd> waiting_;
};

}  // namespace farmem::memserver
