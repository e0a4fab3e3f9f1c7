#pragma once

#include <optional>
#include <utility>

#include "transport/redis/service.h"

namespace farmem::redis {

// Commands that travel together to one node, and may safely be repeated. From Pipeline::Submit
// until it comes back, it and all that it points to are the pipeline's.
struct Request {
  std::array<std::string_view, 3> pieces{};
  size_t commands = 1;
  uint16_t slot = 0;              // It goes to whichever node has this slot,
  std::optional<NodeId> node{};   // or to this one, and fails as soon as that cannot be reached.
  std::span<std::byte> string{};  // Takes a bulk string of the replies.
  std::string* bytes = nullptr;   // Takes them all, unparsed. Only this allocates.

  // The outcome: 0 or an errno value, and as in Reply.
  int error = 0;
  int64_t integer = -1;
  int64_t string_bytes = -1;

  // Only the pipeline uses these.
  std::optional<NodeId> ask_target{};  // Where an ASK has sent it, for one try.
  uint32_t tries = 0;
  std::optional<Duration> failing_since{};
  Request* next = nullptr;
};

// First in, first out. A request is in one list at a time.
class RequestList {
 public:
  bool empty() const { return first_ == nullptr; }
  Request* front() const { return first_; }

  void Push(Request& request) {
    request.next = nullptr;
    (empty() ? first_ : last_->next) = &request;
    last_ = &request;
  }
  Request* Pop() { return empty() ? nullptr : std::exchange(first_, first_->next); }

 private:
  Request* first_ = nullptr;
  Request* last_ = nullptr;
};

}  // namespace farmem::redis
