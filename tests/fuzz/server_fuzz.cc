// Whatever a client sends, the server ends the connection and gets its memory back.

#include <spdlog/spdlog.h>

#include <thread>

#include "memserver/server.h"
#include "scripted_socket.h"

namespace farmem::memserver {
namespace {

// Returns our end of a connection whose hello has been proved.
Fd Enter(Server& server, wire::Transcript& said, const wire::Secret& secret, Url::Scheme scheme) {
  std::array<int, 2> ends{};
  FARMEM_CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0);
  server.Adopt(Fd(ends[1]), scheme);
  wire::Challenge challenge;
  FARMEM_CHECK(wire::Receive(ends[0], wire::AsBytes(challenge), kForever) == 0);
  said.challenge = challenge.nonce;
  said.hello.nonce = wire::RandomNonce();
  said.hello.proof = said.ProveHello(secret);
  FARMEM_CHECK(wire::Send(ends[0], wire::AsBytes(said.hello), kForever) == 0);
  server.Step({}, -1, kForever);
  wire::Welcome welcome;
  FARMEM_CHECK(wire::Receive(ends[0], wire::AsBytes(welcome), kForever) == 0);
  return Fd(ends[0]);
}

void AwaitEnd(int socket) {
  static std::array<char, 256 * kKiB> sink;
  while (read(socket, sink.data(), sink.size()) > 0) {
  }
}

// The first bytes each bring descriptors that they choose: some of the ends of a pair of some type.
void SendWithDescriptors(int socket, std::span<const uint8_t>& input) {
  for (int count = 0; count < 8 && input.size() >= 2; ++count, input = input.subspan(2)) {
    constexpr std::array kTypes = {SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET};
    std::array<int, 2> ends{};
    FARMEM_CHECK(socketpair(AF_UNIX, kTypes[input[0] % 3U], 0, ends.data()) == 0);
    const std::array<Fd, 2> owners = {Fd(ends[0]), Fd(ends[1])};
    wire::Send(socket, std::as_bytes(input.subspan(1, 1)), Duration::zero(),
               std::span(ends).first(input[0] / 3U % 3U));
  }
}

void Fuzz(uint8_t choice, std::span<const uint8_t> input) {
  Server server(2 * kSlabSize, {.handshakes = 1});
  server.Configure({.bandwidth = choice >= 128 ? 1024 * kGiB : 0, .tenants = {}}, true);
  const auto role = static_cast<wire::Role>(choice % 16);
  if (role == wire::Role{}) {  // The input has to shake hands by itself.
    ScriptedSocket socket(input);
    server.Adopt(std::move(socket.near), Url::Scheme::kTcp);
    for (int step = 0; step < 2; ++step) server.Step({}, -1, Duration::zero());
    return AwaitEnd(socket.far.get());
  }

  // A client with one slab.
  const Url::Scheme scheme = (choice & 64) != 0 ? Url::Scheme::kShm : Url::Scheme::kTcp;
  wire::Transcript said{.hello{.preamble{}, .role = wire::Role::kOwner}};
  const Fd anchor = Enter(server, said, wire::SecretOf(""), scheme);
  const wire::Secret secret = said.NewSecret(wire::SecretOf(""));
  const wire::Nonce id = said.hello.nonce;
  const std::shared_ptr<Client> client = server.clients().Find(id);
  FARMEM_CHECK(client->holder->Allocate());

  said.hello = {.preamble{}, .role = role, .client = id};
  const bool names_tenant = role == wire::Role::kOwner || role == wire::Role::kHandover;
  const Fd socket = Enter(server, said, names_tenant ? wire::SecretOf("") : secret, scheme);
  if ((choice & 32) != 0) SendWithDescriptors(socket.get(), input);
  send(socket.get(), input.data(), input.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
  shutdown(socket.get(), SHUT_WR);
  AwaitEnd(socket.get());
  server.Step({}, -1, Duration::zero());  // Seats what was handed over.
  server.clients().Disown(*client, said.hello.nonce);
  server.clients().End(*client);
  AwaitEnd(anchor.get());
  // A connection's thread lets go of its client after the connection has ended.
  const auto deadline = Clock::now() + std::chrono::seconds(30);
  while (server.table().load() > 0) {
    FARMEM_CHECK(Clock::now() < deadline);
    server.clients().Reclaim(nullptr);
    std::this_thread::yield();
  }
}

}  // namespace
}  // namespace farmem::memserver

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  spdlog::set_level(spdlog::level::off);
  if (size > 0) farmem::memserver::Fuzz(data[0], {data + 1, size - 1});
  return 0;
}
