#include "memserver/socket_peer.h"

#include <sys/socket.h>

#include <catch2/catch.hpp>
#include <thread>
#include <vector>

namespace farmem::memserver {
namespace {

TEST_CASE("a client that leaves in the middle of its pages fails the write, and raises no signal") {
  std::array<int, 2> ends{};
  REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0);
  const Fd server(ends[0]);
  const Fd client(ends[1]);
  // Far more than the socket holds, so the write is under way when the client leaves.
  std::vector<std::byte> pages(16 * kMiB);
  std::byte header{};
  Pieces pieces;
  pieces.Append(&header, 1);
  pieces.Append(pages.data(), pages.size());

  bool written = true;
  std::jthread connection([&] { written = SocketPeer(server.get()).Write(pieces); });
  std::byte received{};
  CHECK(recv(client.get(), &received, 1, 0) == 1);
  shutdown(client.get(), SHUT_RDWR);
  connection.join();
  CHECK(!written);
}

}  // namespace
}  // namespace farmem::memserver
