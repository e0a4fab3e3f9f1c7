// Stream sockets for set-up and control messages. Nothing here raises SIGPIPE.
#pragma once

#include <sys/socket.h>

#include <span>
#include <vector>

#include "base/fd.h"
#include "base/status.h"
#include "base/units.h"
#include "transport/url.h"

namespace farmem::wire {

// A numeric address: connecting to it needs no resolver.
struct Address {
  sockaddr_storage storage{};
  socklen_t size = 0;

  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  int family() const { return storage.ss_family; }
  uint16_t port() const;  // These two are for IP addresses.
  void SetPort(uint16_t port);
  bool IsWildcard() const;
  bool IsOnThisHost() const;  // A Unix socket or a loopback address.
  bool operator==(const Address& other) const;
};

// The addresses of a server's URL, at least one. Only host names reach the resolver. If that
// fails, as it does in a jail, this gives what the process or an ancestor has remembered: the first
// answer, or that of the latest RememberHost.
absl::StatusOr<std::vector<Address>> Resolve(const Url& url);
void RememberHost(const Url& url);

Address LocalAddress(int socket);

// Sets the options that both ends of a connection want.
void SetSocketOptions(int socket, const Address& peer);

// Has the kernel ask after each `interval` of silence whether the other host is there, and end the
// connection after `probes` without an answer.
void KeepAlive(int socket, std::chrono::seconds interval, int probes);

// Ends a connection with a reset, which drops what is unsent. A server takes a plain close as a
// sign that the process has ended.
void Reset(int socket);
void Abort(Fd& socket);  // And closes it, if it is open.

// Opens two connected Unix sockets of `type`, which close on exec. Returns 0 or an errno value.
int OpenSocketPair(int type, Fd& one, Fd& other);

// These return 0 or an errno value: ETIMEDOUT when `timeout` is up, ECONNRESET at end of stream.
int Connect(const Address& address, Duration timeout, Fd& socket);
int Send(int socket, std::span<const std::byte> bytes, Duration timeout,
         std::span<const int> descriptors = {});
int Receive(int socket, std::span<std::byte> bytes, Duration timeout,
            std::vector<Fd>* descriptors = nullptr);

template <typename T>
std::span<std::byte> AsBytes(T& message) {
  return std::as_writable_bytes(std::span(&message, 1));
}

}  // namespace farmem::wire
