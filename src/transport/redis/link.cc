#include "transport/redis/link.h"

#include <sys/epoll.h>
#include <sys/uio.h>

#include <cerrno>

#include "transport/redis/thresholds.h"

namespace farmem::redis {
namespace {

constexpr std::string_view kAsking = "*1\r\n$6\r\nASKING\r\n";
constexpr std::string_view kWhoAmI = "*2\r\n$6\r\nCLIENT\r\n$4\r\nINFO\r\n";

std::array<std::string_view, 4> PiecesOf(const Request& request) {
  return {request.ask_target ? kAsking : "", request.pieces[0], request.pieces[1],
          request.pieces[2]};
}

size_t SizeOf(const Request& request) {
  size_t bytes = 0;
  for (const std::string_view piece : PiecesOf(request)) bytes += piece.size();
  return bytes;
}

// Removes "NAME=VALUE " from the front, and returns the value.
std::string_view TakeField(std::string_view& text, std::string_view name) {
  const size_t end = text.find(' ');
  if (!text.starts_with(name) || end == std::string_view::npos) return {};
  return std::exchange(text, text.substr(end + 1)).substr(name.size(), end - name.size());
}

int UnlessWouldBlock(int error) { return error == EAGAIN || error == EINTR ? 0 : error; }

}  // namespace

void Link::Add(Request& request, Duration now) {
  if (!busy()) progress_at_ = now;
  requests_.Push(request);
  if (greeted_ && sending_ == nullptr) sending_ = &request;
}

int Link::Pump(Duration now, std::span<char> scratch, Answered answered) {
  if (const int error = socket_.valid() ? 0 : Connect()) return error;
  if (const int error = Send(now)) return error;
  return Receive(now, scratch, answered);
}

RequestList Link::Drop() {
  // A reset, so that the kernel does not go on sending writes that will be repeated.
  if (busy()) wire::Abort(socket_);
  socket_.Reset();
  watched_ = 0;
  sending_ = nullptr;
  sent_ = 0;
  reading_ = greeted_ = false;
  return std::exchange(requests_, {});
}

void Link::Watch(int epoll) {
  uint32_t wanted = 0;
  if (busy() && socket_.valid()) wanted = sending_ != nullptr ? EPOLLIN | EPOLLOUT : EPOLLIN;
  if (wanted == watched_) return;
  epoll_event event = {.events = wanted, .data = {}};
  const int change = watched_ == 0 ? EPOLL_CTL_ADD : wanted == 0 ? EPOLL_CTL_DEL : EPOLL_CTL_MOD;
  if (epoll_ctl(epoll, change, socket_.get(), &event) == 0) watched_ = wanted;
}

// The server may still hold writes from the previous connection, which could undo later ones. So
// the greeting has it close that connection.
int Link::Connect() {
  const wire::Address address = service_.AddressOf(node_);
  socket_ = Fd(socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket_.valid()) return errno;
  wire::SetSocketOptions(socket_.get(), address);
  if (connect(socket_.get(), address.get(), address.size) != 0 && errno != EINPROGRESS)
    return errno;
  identity_ = {};
  greeting_ = {.pieces = {service_.login, kill_previous_.view(), kWhoAmI},
               .commands = 1U + !service_.login.empty() + !kill_previous_.view().empty(),
               .string = std::as_writable_bytes(std::span(identity_))};
  sending_ = &greeting_;
  return 0;
}

int Link::EndGreeting() {
  // The server may lack a password, and the user may be denied CLIENT.
  const std::string_view error = refusal();
  const bool harmless = error.empty() || error.starts_with("-NOPERM") ||
                        error.starts_with("-ERR AUTH") || error.starts_with("-ERR unknown") ||
                        error.starts_with("-ERR Unknown");
  if (!harmless) return ActionFor(error).kind == ErrorAction::kFail ? EACCES : EBUSY;

  // An id alone could be another client's after a restart.
  std::string_view identity(identity_.data(), identity_.size());
  const std::string_view id = TakeField(identity, "id=");
  const std::string_view address = TakeField(identity, "addr=");
  kill_previous_.Clear();
  if (!id.empty() && !address.empty()) {
    kill_previous_.Command(6).Word("CLIENT").Word("KILL").Word("ID").Word(id).Word("ADDR").Word(
        address);
  }
  greeted_ = true;
  sending_ = requests_.front();
  return 0;
}

int Link::Send(Duration now) {
  while (sending_ != nullptr) {
    std::array<iovec, 256> pieces;
    msghdr message{};
    message.msg_iov = pieces.data();
    size_t offered = 0;
    size_t skip = sent_;
    for (const Request* request = sending_; request && message.msg_iovlen + 4 <= pieces.size();
         request = request->next) {
      for (std::string_view piece : PiecesOf(*request)) {
        const size_t skipped = std::min(skip, piece.size());
        skip -= skipped;
        piece.remove_prefix(skipped);
        if (piece.empty()) continue;
        pieces[message.msg_iovlen++] = {const_cast<char*>(piece.data()), piece.size()};
        offered += piece.size();
      }
    }
    const ssize_t sent = sendmsg(socket_.get(), &message, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0) return UnlessWouldBlock(errno);
    progress_at_ = now;
    for (sent_ += static_cast<size_t>(sent); sending_ && sent_ >= SizeOf(*sending_);) {
      sent_ -= SizeOf(*std::exchange(sending_, sending_->next));
    }
    if (static_cast<size_t>(sent) < offered) break;
  }
  return 0;
}

// Ends with a whole chunk at the latest, so that the caller gets that while it is in the cache.
int Link::Receive(Duration now, std::span<char> scratch, Answered answered) {
  for (size_t total = 0; awaited() != nullptr && total < kChunkSize;) {
    const std::span<std::byte> room = reading_ ? reader_.room() : std::span<std::byte>();
    std::array<iovec, 2> pieces = {{{room.data(), room.size()}, {scratch.data(), scratch.size()}}};
    msghdr message{};
    message.msg_iov = pieces.data();
    message.msg_iovlen = pieces.size();
    const ssize_t result = recvmsg(socket_.get(), &message, MSG_DONTWAIT);
    if (result <= 0) return result == 0 ? ECONNRESET : UnlessWouldBlock(errno);
    progress_at_ = now;
    const auto received = static_cast<size_t>(result);
    const size_t in_place = std::min(received, room.size());
    reader_.Skip(in_place);
    if (const int error = Consume({scratch.data(), received - in_place}, answered)) return error;
    if (received < room.size() + scratch.size()) break;
    total += received;
  }
  return 0;
}

int Link::Consume(std::string_view bytes, Answered answered) {
  while (!bytes.empty()) {
    Request* const request = awaited();
    if (request == nullptr) return EPROTO;
    if (!std::exchange(reading_, true)) {
      reader_.Expect(request->commands + request->ask_target.has_value(), request->string);
      if (request->bytes != nullptr) request->bytes->clear();
    }
    const size_t used = reader_.Consume(bytes);
    if (request->bytes != nullptr &&
        request->bytes->append(bytes, 0, used).size() > kLongestReply) {
      return EPROTO;
    }
    bytes.remove_prefix(used);
    if (reader_.broken() || (reader_.done() && request == sending_)) return EPROTO;
    if (!reader_.done()) continue;
    reading_ = false;
    if (const int error = greeted_ ? answered(*requests_.Pop(), reader_.reply()) : EndGreeting()) {
      return error;
    }
  }
  return 0;
}

}  // namespace farmem::redis
