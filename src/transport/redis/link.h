// One pipeline's connection to one node. It connects when it has something to send.
#pragma once

#include <absl/functional/function_ref.h>

#include "base/fd.h"
#include "transport/redis/request.h"
#include "transport/redis/resp.h"

namespace farmem::redis {

class Link {
 public:
  // Gets each request that has been answered, and must not call the link. Returns 0, or an errno
  // value that breaks the connection.
  using Answered = absl::FunctionRef<int(Request&, const Reply&)>;

  Link(const Service& service, NodeId node) : service_(service), node_(node) {}
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() { Drop(); }

  bool busy() const { return !requests_.empty(); }
  bool greeted() const { return greeted_; }
  Request* oldest() const { return requests_.front(); }
  // When it last moved a byte, or became busy.
  Duration progress_at() const { return progress_at_; }
  // After Pump has given EACCES: what the server said to the greeting.
  std::string_view refusal() const { return reader_.reply().error.view(); }

  void Add(Request& request, Duration now);
  // Sends and receives what it can at once. Returns 0, or an errno value: then call Drop.
  int Pump(Duration now, std::span<char> scratch, Answered answered);
  // Closes the connection, and gives back the requests that have no answer.
  RequestList Drop();

  // Makes `epoll` readable whenever Pump could make progress.
  void Watch(int epoll);

 private:
  int Connect();
  int Send(Duration now);
  int Receive(Duration now, std::span<char> scratch, Answered answered);
  int Consume(std::string_view bytes, Answered answered);
  int EndGreeting();
  Request* awaited() { return greeted_ ? requests_.front() : &greeting_; }

  const Service& service_;
  const NodeId node_;
  Fd socket_;
  uint32_t watched_ = 0;
  Duration progress_at_{};

  RequestList requests_;
  Request* sending_ = nullptr;  // The first that is not wholly sent, and how much of it is.
  size_t sent_ = 0;
  bool reading_ = false;  // The reader has begun on the awaited request.
  ReplyReader reader_;

  // Nothing else is sent until the greeting is answered.
  Request greeting_;
  bool greeted_ = false;
  std::array<char, 128> identity_{};  // The start of the server's description of this connection.
  Text<192> kill_previous_;           // The command that ends the connection that was last greeted.
};

}  // namespace farmem::redis
