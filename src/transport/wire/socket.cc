#include "transport/wire/socket.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <memory>
#include <optional>

#include "base/log.h"
#include "transport/append_only_map.h"
#include "transport/queue_support.h"
#include "transport/stall_timer.h"
#include "transport/wire/protocol.h"
#include "transport/wire/thresholds.h"

namespace farmem::wire {
namespace {

constinit AppendOnlyMap<std::vector<Address>> known_hosts;

struct alignas(cmsghdr) DescriptorSpace {
  std::array<char, CMSG_SPACE(kMaxDescriptors * sizeof(int))> bytes{};
};

template <typename T>
Address AddressOf(const T& raw) {
  Address address;
  std::memcpy(&address.storage, &raw, sizeof raw);
  address.size = sizeof raw;
  return address;
}

absl::StatusOr<std::vector<Address>> LookUp(const Url& url) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  hints.ai_flags = AI_NUMERICSERV;
  addrinfo* list = nullptr;
  const int error = getaddrinfo(url.host.c_str(), std::to_string(url.port).c_str(), &hints, &list);
  if (error != 0) {
    return absl::UnavailableError("cannot find the host of " + url.ToString() + ": " +
                                  gai_strerror(error) + "; check its name, or give its address");
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(list, freeaddrinfo);
  std::vector<Address> addresses;
  for (const addrinfo* entry = list; entry != nullptr; entry = entry->ai_next) {
    Address& address = addresses.emplace_back();
    std::memcpy(&address.storage, entry->ai_addr, entry->ai_addrlen);
    address.size = entry->ai_addrlen;
  }
  return addresses;
}

// A cluster asks again and again while a member is down, so not every answer can be kept.
absl::StatusOr<std::vector<Address>> LookUpOrRecall(const Url& url, bool refresh) {
  const std::string key = url.host + " " + std::to_string(url.port);
  const std::vector<Address>* const known = known_hosts.Find(key);
  absl::StatusOr<std::vector<Address>> found = LookUp(url);
  if (!found.ok()) return known != nullptr ? *known : found;
  if (known == nullptr || (refresh && !std::ranges::is_permutation(*known, *found))) {
    known_hosts.Add(key, *found);
  }
  return found;
}

std::optional<Address> NumericAddress(const Url& url) {
  sockaddr_in v4{};
  v4.sin_family = AF_INET;
  v4.sin_port = htons(url.port);
  if (inet_pton(AF_INET, url.host.c_str(), &v4.sin_addr) == 1) return AddressOf(v4);
  sockaddr_in6 v6{};
  v6.sin6_family = AF_INET6;
  v6.sin6_port = htons(url.port);
  if (inet_pton(AF_INET6, url.host.c_str(), &v6.sin6_addr) == 1) return AddressOf(v6);
  return std::nullopt;
}

// After a call has failed: returns its error, or 0 once it is worth trying again.
int AwaitRetry(int socket, short event, StallTimer& timer) {
  if (errno != EAGAIN && errno != EINTR) return errno;
  if (timer.Expired()) return ETIMEDOUT;
  SleepUntil({pollfd{socket, event, 0}}, {}, timer.max_sleep());
  return 0;
}

void TakeDescriptors(msghdr& message, std::vector<Fd>& descriptors) {
  for (cmsghdr* part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part)) {
    if (part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS) continue;
    for (size_t at = 0; CMSG_LEN(at) < part->cmsg_len; at += sizeof(int)) {
      int fd = -1;
      std::memcpy(&fd, CMSG_DATA(part) + at, sizeof fd);
      descriptors.emplace_back(fd);
    }
  }
}

}  // namespace

static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));

uint16_t Address::port() const {
  sockaddr_in v4;
  std::memcpy(&v4, &storage, sizeof v4);
  return ntohs(v4.sin_port);
}

void Address::SetPort(uint16_t port) {
  sockaddr_in v4;
  std::memcpy(&v4, &storage, sizeof v4);
  v4.sin_port = htons(port);
  std::memcpy(&storage, &v4, sizeof v4);
}

bool Address::operator==(const Address& other) const {
  return size == other.size && std::memcmp(get(), other.get(), size) == 0;
}

bool Address::IsWildcard() const {
  sockaddr_in v4;
  sockaddr_in6 v6;
  std::memcpy(&v4, &storage, sizeof v4);
  std::memcpy(&v6, &storage, sizeof v6);
  return family() == AF_INET ? v4.sin_addr.s_addr == INADDR_ANY
                             : family() == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&v6.sin6_addr);
}

bool Address::IsOnThisHost() const {
  if (family() == AF_INET) {
    sockaddr_in v4;
    std::memcpy(&v4, &storage, sizeof v4);
    return ntohl(v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
  }
  if (family() == AF_INET6) {
    sockaddr_in6 v6;
    std::memcpy(&v6, &storage, sizeof v6);
    return IN6_IS_ADDR_LOOPBACK(&v6.sin6_addr) ||
           (IN6_IS_ADDR_V4MAPPED(&v6.sin6_addr) && v6.sin6_addr.s6_addr[12] == IN_LOOPBACKNET);
  }
  return family() == AF_UNIX;
}

absl::StatusOr<std::vector<Address>> Resolve(const Url& url) {
  if (url.scheme == Url::Scheme::kShm) {
    sockaddr_un local{};
    local.sun_family = AF_UNIX;
    if (url.path.size() >= sizeof local.sun_path) {
      return absl::InvalidArgumentError("the path of " + url.ToString() +
                                        " is too long for a socket: use at most 107 bytes");
    }
    url.path.copy(local.sun_path, url.path.size());
    return std::vector{AddressOf(local)};
  }
  if (const std::optional<Address> address = NumericAddress(url)) return std::vector{*address};
  return LookUpOrRecall(url, false);
}

void RememberHost(const Url& url) {
  if (!NumericAddress(url)) LookUpOrRecall(url, true).IgnoreError();
}

Address LocalAddress(int socket) {
  Address address;
  address.size = sizeof address.storage;
  getsockname(socket, address.get(), &address.size);
  return address;
}

void SetSocketOptions(int socket, const Address& peer) {
  if (peer.family() == AF_UNIX) return;
  const int on = 1;
  setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  // Loopback has no congestion, and where BBR is the default its pacing nearly halves the speed.
  constexpr std::string_view kReno = "reno";
  if (peer.IsOnThisHost())
    setsockopt(socket, IPPROTO_TCP, TCP_CONGESTION, kReno.data(), kReno.size());
}

void KeepAlive(int socket, std::chrono::seconds interval, int probes) {
  const auto set = [&](int level, int option, int value) {
    setsockopt(socket, level, option, &value, sizeof value);
  };
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, static_cast<int>(interval.count()));
  set(IPPROTO_TCP, TCP_KEEPINTVL, static_cast<int>(interval.count()));
  set(IPPROTO_TCP, TCP_KEEPCNT, probes);
}

void Reset(int socket) {
  const sockaddr nowhere{.sa_family = AF_UNSPEC, .sa_data = {}};
  // Only TCP has this. Shutting down as well wakes whatever waits on either kind of socket.
  [[maybe_unused]] const int dissolved = connect(socket, &nowhere, sizeof nowhere);
  shutdown(socket, SHUT_RDWR);
}

void Abort(Fd& socket) {
  if (!socket.valid()) return;
  const linger at_once{.l_onoff = 1, .l_linger = 0};
  setsockopt(socket.get(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
  socket.Reset();
}

int OpenSocketPair(int type, Fd& one, Fd& other) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends.data()) != 0) return errno;
  one = Fd(ends[0]);
  other = Fd(ends[1]);
  return 0;
}

int Connect(const Address& address, Duration timeout, Fd& socket) {
  socket = Fd(::socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket.valid()) return errno;
  SetSocketOptions(socket.get(), address);
  StallTimer timer(timeout);
  // Asking again is how a connection in progress reports its outcome.
  while (connect(socket.get(), address.get(), address.size) != 0 && errno != EISCONN) {
    const int error = errno;
    if (error != EINPROGRESS && error != EALREADY && error != EAGAIN) return error;
    if (timer.Expired()) return ETIMEDOUT;
    if (error == EAGAIN) {  // A Unix socket's backlog is full, and no event tells of room.
      SleepUntil({}, {}, kFirstRetryPause);
    } else {
      SleepUntil({pollfd{socket.get(), POLLOUT, 0}}, {}, timer.max_sleep());
    }
  }
  return 0;
}

int Send(int socket, std::span<const std::byte> bytes, Duration timeout,
         std::span<const int> descriptors) {
  FARMEM_CHECK(descriptors.size() <= kMaxDescriptors);
  StallTimer timer(timeout);
  while (!bytes.empty()) {
    iovec piece = {const_cast<std::byte*>(bytes.data()), bytes.size()};
    msghdr message{};
    message.msg_iov = &piece;
    message.msg_iovlen = 1;
    DescriptorSpace space;
    if (!descriptors.empty()) {
      message.msg_control = &space;
      message.msg_controllen = CMSG_SPACE(descriptors.size_bytes());
      cmsghdr* part = CMSG_FIRSTHDR(&message);
      part->cmsg_level = SOL_SOCKET;
      part->cmsg_type = SCM_RIGHTS;
      part->cmsg_len = CMSG_LEN(descriptors.size_bytes());
      std::memcpy(CMSG_DATA(part), descriptors.data(), descriptors.size_bytes());
    }
    const ssize_t sent = sendmsg(socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent > 0) {
      bytes = bytes.subspan(static_cast<size_t>(sent));
      descriptors = {};
    } else if (const int error = AwaitRetry(socket, POLLOUT, timer)) {
      return error;
    }
  }
  return 0;
}

int Receive(int socket, std::span<std::byte> bytes, Duration timeout,
            std::vector<Fd>* descriptors) {
  StallTimer timer(timeout);
  while (!bytes.empty()) {
    iovec piece = {bytes.data(), bytes.size()};
    msghdr message{};
    message.msg_iov = &piece;
    message.msg_iovlen = 1;
    DescriptorSpace space;
    if (descriptors != nullptr) {
      message.msg_control = &space;
      message.msg_controllen = sizeof space;
    }
    const ssize_t received = recvmsg(socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (received == 0) return ECONNRESET;
    if (received > 0) {
      bytes = bytes.subspan(static_cast<size_t>(received));
      timer.NoteProgress();
      if (descriptors != nullptr) TakeDescriptors(message, *descriptors);
    } else if (const int error = AwaitRetry(socket, POLLIN, timer)) {
      return error;
    }
  }
  return 0;
}

}  // namespace farmem::wire
