// The server's limits.
#include <atomic>
#include <cerrno>
#include <thread>

#include "local_server.h"

namespace farmem::testing {
namespace {

constexpr std::string_view kTwoTenants = "tenant.a.token = 'a token'\ntenant.b.token = 'b token'";

// Has been challenged, and says nothing.
Fd SilentPeer(const LocalServer& server) {
  Fd socket;
  wire::Challenge challenge;
  REQUIRE(wire::Connect(Must(wire::Resolve(Must(ParseUrl(server.url())))).front(), kForever,
                        socket) == 0);
  REQUIRE(wire::Receive(socket.get(), wire::AsBytes(challenge), kForever) == 0);
  return socket;
}

bool IsDropped(const Fd& socket) {
  std::byte byte{};
  return wire::Receive(socket.get(), {&byte, 1}, std::chrono::minutes(1)) == ECONNRESET;
}

TEST_CASE("a tenant is told when it has too many connections or clients, and others get in") {
  const LocalServer server(
      GENERATE(memserver::Limits{.connections = 8}, memserver::Limits{.clients = 8}), kTwoTenants);
  std::vector<std::unique_ptr<Store>> stores(6);
  for (auto& store : stores) store = Must(OpenStore(server.As("a")));
  CHECK_THAT(std::string(OpenStore(server.As("a")).status().message()), Catch::Contains("limit"));
  CHECK(OpenStore(server.As("b")).ok());
  stores.clear();
  CHECK(Eventually([&] { return OpenStore(server.As("a")).ok(); }));
}

TEST_CASE("an offload beyond the limit is refused, and paging goes on") {
  const LocalServer server({.offloads = 0});
  const auto store = Must(OpenStore(server.As("")));
  const Stripe stripe = {Must(store->Allocate()), 0, 1, 1};
  std::byte output{};
  CHECK_THAT(std::string(store->Gather({&stripe, 1}, 1, &output).message()),
             Catch::Contains("limit"));
  CHECK(store->Allocate().ok());
}

TEST_CASE("a peer that never finishes its hello is dropped") {
  const LocalServer server({.handshake_timeout = std::chrono::milliseconds(50)});
  const Fd peer = SilentPeer(server);
  if (GENERATE(false, true)) send(peer.get(), "far", 3, MSG_NOSIGNAL);
  CHECK(IsDropped(peer));
}

TEST_CASE("silent peers cannot keep a client out") {
  const LocalServer server(
      {.handshakes = 2, .handshake_timeout = std::chrono::hours(1), .connections = 1});
  const Fd first = SilentPeer(server);
  const Fd second = SilentPeer(server);
  CHECK(OpenStore(server.As("")).ok());
  CHECK(IsDropped(first));
}

TEST_CASE("many clients at once each get their own pages back") {
  const Memserver server;
  constexpr uint64_t kClients = 24;
  std::atomic<uint64_t> right = 0;
  std::vector<std::jthread> clients;
  for (uint64_t client = 1; client <= kClients; ++client) {
    clients.emplace_back([&, client] {
      const auto store = OpenStore({.url = client % 3 == 0 ? server.shm_url() : server.tcp_url()});
      if (!store.ok()) return;
      const auto queue = (*store)->OpenQueue(Lane::kDemand);
      const auto slab = (*store)->Allocate();
      if (!queue.ok() || !slab.ok()) return;
      for (uint64_t round = 0; round < 10; ++round) {
        const Pages written(32, client * 100 + round);
        const Pages read(32);
        if (Move(**queue, Direction::kWrite, *slab, 0, written) != 0) return;
        if (Move(**queue, Direction::kRead, *slab, 0, read) != 0 || read != written) return;
      }
      ++right;
    });
  }
  clients.clear();
  CHECK(right == kClients);
}

}  // namespace
}  // namespace farmem::testing
