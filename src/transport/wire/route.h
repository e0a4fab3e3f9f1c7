// How a client gets a new connection. After a change of user or root, the path of a Unix socket may
// be forbidden, lead nowhere, or lead to a stranger. The client then hands the server one end of a
// socket pair, through a connection that it already has.
#pragma once

#include <sys/types.h>

#include "transport/wire/socket.h"

namespace farmem::wire {

// Zero for a file that cannot be seen.
struct FileId {
  dev_t device = 0;
  ino_t inode = 0;

  bool operator==(const FileId&) const = default;
};

// The files to which the path of a Unix socket led at some time. All zero for other addresses.
struct PathIdentity {
  FileId socket;
  FileId directory;
  FileId root;

  static PathIdentity Now(const Address& address);
  // As this process, or an ancestor, first found it with a socket there.
  static PathIdentity First(const Address& address);
};

struct Route {
  Address address;
  PathIdentity path_identity{};
  int handover_socket = -1;  // An anchor or a hand-over socket at that server.
};

// A connection that may still be in progress.
struct Attempt {
  Fd socket;
  int error = 0;
  int path_error = 0;  // Why it was handed over instead, or 0 if it was not.
};

// Never waits for the server, and does not allocate.
Attempt BeginConnecting(const Route& route);

}  // namespace farmem::wire
