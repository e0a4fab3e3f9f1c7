#include "transport/wire/route.h"

#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "transport/append_only_map.h"
#include "transport/wire/protocol.h"

namespace farmem::wire {
namespace {

constinit AppendOnlyMap<PathIdentity> first_identities;

using SocketPath = std::array<char, sizeof(sockaddr_un::sun_path) + 1>;

SocketPath PathOf(const Address& address) {
  sockaddr_un local;
  std::memcpy(&local, &address.storage, sizeof local);
  SocketPath path{};
  std::memcpy(path.data(), local.sun_path, sizeof local.sun_path);
  return path;
}

FileId IdOf(const char* path) {
  struct stat about;
  return stat(path, &about) == 0 ? FileId{about.st_dev, about.st_ino} : FileId{};
}

Attempt ConnectDirectly(const Address& address) {
  Fd socket(::socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket.valid()) return {Fd(), errno};
  SetSocketOptions(socket.get(), address);
  // The first send reports how a connection in progress has ended.
  const bool begun =
      connect(socket.get(), address.get(), address.size) == 0 || errno == EINPROGRESS;
  return {std::move(socket), begun ? 0 : errno};
}

Attempt HandOver(int handover_socket, int path_error) {
  Fd ours;
  Fd theirs;
  if (const int error = OpenSocketPair(SOCK_STREAM | SOCK_NONBLOCK, ours, theirs)) {
    return {Fd(), error};
  }
  const int error = Send(handover_socket, std::array{std::byte{kHandoverByte}}, Duration::zero(),
                         std::array{theirs.get()});
  return {std::move(ours), error == ETIMEDOUT ? EAGAIN : error, path_error};
}

}  // namespace

PathIdentity PathIdentity::Now(const Address& address) {
  if (address.family() != AF_UNIX) return {};
  SocketPath path = PathOf(address);
  const FileId socket = IdOf(path.data());
  char* const slash = std::strrchr(path.data(), '/');
  if (slash != nullptr) slash[1] = '\0';
  return {socket, IdOf(slash != nullptr ? path.data() : "."), IdOf("/")};
}

PathIdentity PathIdentity::First(const Address& address) {
  if (address.family() != AF_UNIX) return {};
  const SocketPath path = PathOf(address);
  if (const PathIdentity* const first = first_identities.Find(path.data())) return *first;
  const PathIdentity now = Now(address);
  if (now.socket != FileId{}) first_identities.Add(path.data(), now);
  return now;
}

Attempt BeginConnecting(const Route& route) {
  if (route.path_identity.socket == FileId{}) return ConnectDirectly(route.address);
  const PathIdentity now = PathIdentity::Now(route.address);
  const bool same_socket = now.socket == route.path_identity.socket;
  Attempt direct = same_socket ? ConnectDirectly(route.address) : Attempt{Fd(), ENOENT};
  if (direct.error == 0) return direct;
  if (route.handover_socket >= 0) {
    Attempt handed = HandOver(route.handover_socket, direct.error);
    if (handed.error != EPIPE && handed.error != ECONNRESET) return handed;
    direct.error = ECONNREFUSED;  // The server has gone.
  }
  // Another socket in the same place is a restarted server's. In another place it is a stranger's.
  const bool same_place =
      now.directory == route.path_identity.directory || now.root == route.path_identity.root;
  if (!same_socket && same_place) return ConnectDirectly(route.address);
  return direct;
}

}  // namespace farmem::wire
