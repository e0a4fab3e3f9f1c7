#include "memserver/handover_queue.h"

#include <fcntl.h>
#include <sys/eventfd.h>

#include "transport/wire/socket.h"

namespace farmem::memserver {
namespace {

// With a name at either end, it could lead to a third party, to whom the server would then
// speak on the client's behalf.
bool IsEndOfPair(int socket) {
  const auto is_unnamed = [](const wire::Address& it) {
    return it.family() == AF_UNIX && it.size == sizeof(sa_family_t);
  };
  wire::Address peer;
  peer.size = sizeof peer.storage;
  int type = 0;
  socklen_t size = sizeof type;
  return getsockopt(socket, SOL_SOCKET, SO_TYPE, &type, &size) == 0 && type == SOCK_STREAM &&
         getpeername(socket, peer.get(), &peer.size) == 0 && is_unnamed(peer) &&
         is_unnamed(wire::LocalAddress(socket));
}

}  // namespace

HandoverQueue::HandoverQueue(size_t room)
    : room_(room), event_fd_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {}

bool HandoverQueue::Push(Fd socket) {
  // An accepted socket blocks, so this one must too.
  if (!IsEndOfPair(socket.get()) || fcntl(socket.get(), F_SETFL, 0) != 0) return false;
  const std::lock_guard lock(mutex_);
  if (waiting_.size() < room_ && eventfd_write(event_fd(), 1) == 0) {
    waiting_.push_back(std::move(socket));
  }
  return true;
}

std::vector<Fd> HandoverQueue::TakeAll() {
  const std::lock_guard lock(mutex_);
  eventfd_t count = 0;
  eventfd_read(event_fd(), &count);
  return std::exchange(waiting_, {});
}

}  // namespace farmem::memserver
