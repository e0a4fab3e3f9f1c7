// distance PORT MICROSECONDS: a proxy that makes the loopback server on that port so far away.
// Prints its own port.

#include <poll.h>
#include <sys/prctl.h>

#include <cstdio>
#include <deque>
#include <string>
#include <thread>

#include "base/units.h"
#include "loopback.h"

namespace farmem::bench {
namespace {

// Passes on each piece `delay` after it came, however many are on their way.
void Forward(int from, int to, Duration delay) {
  std::deque<std::pair<Clock::time_point, std::string>> pieces;
  std::string buffer(kMiB, 0);
  for (bool open = true; open;) {
    for (; !pieces.empty() && pieces.front().first <= Clock::now(); pieces.pop_front())
      send(to, pieces.front().second.data(), pieces.front().second.size(), MSG_NOSIGNAL);
    const timespec wait{
        0, pieces.empty() ? 0 : std::max<long>((pieces.front().first - Clock::now()).count(), 0)};
    pollfd input{from, POLLIN, 0};
    if (ppoll(&input, 1, pieces.empty() ? nullptr : &wait, nullptr) <= 0) continue;
    const ssize_t size = read(from, buffer.data(), buffer.size());
    open = size > 0;
    if (open)
      pieces.emplace_back(Clock::now() + delay, buffer.substr(0, static_cast<size_t>(size)));
  }
  shutdown(to, SHUT_RDWR);
}

[[noreturn]] void Serve(const char* port, Duration delay) {
  prctl(PR_SET_TIMERSLACK, 1);
  const Fd listener(socket(AF_INET, SOCK_STREAM, 0));
  sockaddr_in address = Loopback(0);
  auto* const name = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof address;
  Require(bind(listener.get(), name, length) == 0 && listen(listener.get(), 64) == 0 &&
              getsockname(listener.get(), name, &length) == 0,
          "listen");
  printf("%d\n", ntohs(address.sin_port));
  fflush(stdout);
  for (;;) {
    std::thread([delay, client = WithoutDelay(Fd(accept(listener.get(), nullptr, nullptr))),
                 server = ConnectTo(port)] {
      const std::jthread requests(Forward, client.get(), server.get(), Duration::zero());
      Forward(server.get(), client.get(), delay);
    }).detach();
  }
}

}  // namespace
}  // namespace farmem::bench

int main(int argc, char** argv) {
  if (argc != 3) errx(2, "give the server's port, and the delay in microseconds");
  farmem::bench::Serve(argv[1], std::chrono::microseconds(std::stoul(argv[2])));
}
