#include "transport/wire/dial.h"

#include "transport/patience.h"
#include "transport/queue_support.h"

namespace farmem::wire {

void Dial::Start(const Route& route, const Hello& hello, const Secret& secret) {
  Cancel();
  secret_ = secret;
  transcript_.hello = hello;
  transcript_.hello.nonce = RandomNonce();
  heard_ = {};
  sent_ = received_ = 0;
  Attempt attempt = BeginConnecting(route);
  socket_ = std::move(attempt.socket);
  error_ = attempt.error;
  path_error_ = attempt.path_error;
}

int Dial::Step() {
  if (error_ == 0) {
    const int error = Advance();
    if (error == 0 || error == EINPROGRESS) return error;
    error_ = error;
    // An older server closes what it is handed.
    if (handed_over() && received_ == 0 && (error == ECONNRESET || error == EPIPE)) {
      error_ = path_error_ == ENOENT || path_error_ == EACCES ? kShutOut : path_error_;
    }
  }
  Cancel();
  return error_;
}

int Dial::Finish(Duration timeout) {
  for (Patience patience(timeout);;) {
    if (const int error = Step(); error != EINPROGRESS) return error;
    if (patience.Exhausted()) return ETIMEDOUT;
    SleepUntil({event()}, {}, patience.nap());
  }
}

int Dial::Advance() {
  if (const int error = SayUpTo(sizeof(Preamble))) return error;
  if (const int error = HearUpTo(sizeof(Preamble))) return error;
  if (heard_.challenge.preamble.magic != kMagic) return kNotAMemserver;
  if (version() != kVersion) return kOtherVersion;
  if (const int error = HearUpTo(sizeof(Challenge))) return error;
  if (sent_ == sizeof(Preamble)) {
    transcript_.challenge = heard_.challenge.nonce;
    transcript_.hello.proof = transcript_.ProveHello(secret_);
  }
  if (const int error = SayUpTo(sizeof(Hello))) return error;
  if (const int error = HearUpTo(sizeof heard_)) return error;
  if (!Matches(welcome().proof, transcript_.ProveWelcome(secret_, welcome()))) return EPROTO;
  return welcome().verdict == Verdict::kOk ? 0 : kRefused;
}

int Dial::SayUpTo(size_t end) {
  while (sent_ < end) {
    const ssize_t sent = send(socket_.get(), &AsBytes(transcript_.hello)[sent_], end - sent_,
                              MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0) return errno == EAGAIN || errno == EINTR ? EINPROGRESS : errno;
    sent_ += static_cast<size_t>(sent);
  }
  return 0;
}

int Dial::HearUpTo(size_t end) {
  while (received_ < end) {
    const ssize_t received =
        recv(socket_.get(), &AsBytes(heard_)[received_], end - received_, MSG_DONTWAIT);
    if (received == 0) return ECONNRESET;
    if (received < 0) return errno == EAGAIN || errno == EINTR ? EINPROGRESS : errno;
    received_ += static_cast<size_t>(received);
  }
  return 0;
}

}  // namespace farmem::wire
