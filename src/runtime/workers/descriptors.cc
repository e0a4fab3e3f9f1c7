#include "runtime/workers/descriptors.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/resource.h>

#include <cerrno>
#include <cstring>

#include "base/proc.h"
#include "base/random.h"

namespace farmem {
namespace {

struct Payload {
  std::array<uint64_t, 2> secret{};
  std::array<bool, Handles::kCount> present{};
};

struct alignas(cmsghdr) Message {
  std::array<char, CMSG_SPACE(Handles::kCount * sizeof(int))> control{};
  Payload payload;
  iovec data{&payload, sizeof payload};

  msghdr Header() {
    msghdr header{};
    header.msg_iov = &data;
    header.msg_iovlen = 1;
    header.msg_control = control.data();
    header.msg_controllen = control.size();
    return header;
  }
};

// An abstract name, which starts with a zero and needs no file system.
sockaddr_un NameOf(const Mailbox::Address& address) {
  sockaddr_un name{AF_UNIX, {}};
  std::memcpy(&name.sun_path[1], address.name.data(), sizeof address.name);
  return name;
}

Fd OpenDatagramSocket() {
  return Fd(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
}

uint64_t NetworkOf(const Fd& socket) {
  uint64_t cookie = 0;
  socklen_t size = sizeof cookie;
  getsockopt(socket.get(), SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &size);
  return cookie;
}

void CloseBetween(unsigned first, unsigned end) {
  if (first >= end || raw::Syscall(SYS_close_range, first, end - 1, 0) == 0) return;
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  for (; first < std::min<rlim_t>({end, limit.rlim_max, 1 << 20}); ++first)
    raw::Syscall(SYS_close, first);
}

}  // namespace

absl::Status LeaveProgramsDescriptors(Handles& keep) {
  std::array<int, Handles::kCount> kept;
  for (size_t name = 0; name < kept.size(); ++name) kept[name] = keep[name];
  std::ranges::sort(kept);
  // Older container profiles do not know close_range.
  if (raw::Syscall(SYS_close_range, kept.back() + 1, ~0U, CLOSE_RANGE_UNSHARE) != 0) {
    if (unshare(CLONE_FILES) != 0) {
      keep = {};
      return ErrnoStatus(errno,
                         "allow close_range in the seccomp profile; it failed, as did unshare");
    }
    CloseBetween(static_cast<unsigned>(kept.back() + 1), ~0U);
  }
  int next = 0;
  for (const int fd : kept) {
    if (fd >= 0)
      CloseBetween(static_cast<unsigned>(std::exchange(next, fd + 1)), static_cast<unsigned>(fd));
  }
  for (size_t name = 0; name < kept.size(); ++name) {
    if (keep[name] >= 0 && keep[name] <= STDERR_FILENO)
      keep[name] = fcntl(keep.Take(name).get(), F_DUPFD_CLOEXEC, 3);
  }
  // What a library prints must not reach a store's socket.
  while (true) {
    Fd filler(open("/", O_PATH | O_CLOEXEC));
    if (!filler.valid() || filler.get() > STDERR_FILENO) return absl::OkStatus();
    filler.Release();
  }
}

absl::StatusOr<Mailbox::Address> Mailbox::Open() {
  Address address;
  for (auto* const words : {&address.name, &address.secret})
    FARMEM_RETURN_IF_ERROR(FillRandomly(words, sizeof *words, "paging"));
  Fd socket = OpenDatagramSocket();
  const sockaddr_un name = NameOf(address);
  if (!socket.valid() ||
      bind(socket.get(), reinterpret_cast<const sockaddr*>(&name), sizeof name) != 0) {
    return ErrnoStatus(errno, "cannot open a socket");
  }
  address.network = NetworkOf(socket);
  address.socket = socket.Release();
  return address;
}

absl::Status Mailbox::Post(const Address& address, const Handles& handles) {
  Fd sender = OpenDatagramSocket();
  // A name is looked up in the sender's namespace.
  if (sender.valid() && NetworkOf(sender) != address.network)
    sender = BorrowProgramsDescriptor(address.socket);
  if (!sender.valid() || NetworkOf(sender) != address.network)
    return absl::UnavailableError("cannot pass descriptors into its network namespace");

  Message message;
  message.payload.secret = address.secret;
  msghdr header = message.Header();
  auto* const rights = static_cast<cmsghdr*>(header.msg_control);
  size_t bytes = 0;
  for (size_t name = 0; name < Handles::kCount; ++name) {
    const int fd = handles[name];
    if (fd < 0) continue;
    message.payload.present[name] = true;
    std::memcpy(CMSG_DATA(rights) + std::exchange(bytes, bytes + sizeof fd), &fd, sizeof fd);
  }
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  rights->cmsg_len = CMSG_LEN(bytes);
  header.msg_controllen = CMSG_SPACE(bytes);
  sockaddr_un name = NameOf(address);
  header.msg_name = &name;
  header.msg_namelen = sizeof name;
  if (sendmsg(sender.get(), &header, 0) < 0) return ErrnoStatus(errno, "cannot pass descriptors");
  return absl::OkStatus();
}

absl::StatusOr<Handles> Mailbox::Collect(const Address& address) {
  for (;;) {
    Message message;
    msghdr header = message.Header();
    if (recvmsg(address.socket, &header, MSG_CMSG_CLOEXEC) < 0)
      return ErrnoStatus(errno, "cannot take descriptors");
    const bool ours = message.payload.secret == address.secret;
    if (!ours) message.payload.present.fill(true);
    Handles handles;
    const cmsghdr* const rights = CMSG_FIRSTHDR(&header);
    for (size_t name = 0, bytes = 0; rights != nullptr && rights->cmsg_type == SCM_RIGHTS &&
                                     name < Handles::kCount && CMSG_LEN(bytes) < rights->cmsg_len;
         ++name) {
      if (!message.payload.present[name]) continue;
      std::memcpy(&handles[name], CMSG_DATA(rights) + bytes, sizeof(int));
      bytes += sizeof(int);
    }
    if (ours && (header.msg_flags & MSG_CTRUNC) == 0) return handles;
    handles.Close();
    if (ours) return ErrnoStatus(EMFILE, "raise ulimit -n: cannot take descriptors");
  }
}

}  // namespace farmem
