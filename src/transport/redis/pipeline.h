// Takes requests to the right nodes, many at a time, and repeats them through redirections, broken
// connections and failovers until they are answered or the time is up.
#pragma once

#include <memory>
#include <optional>

#include "transport/redis/link.h"
#include "transport/redis/thresholds.h"

namespace farmem::redis {

// For one thread at a time. Only Open allocates, and only Wait sleeps.
class Pipeline {
 public:
  static absl::StatusOr<std::unique_ptr<Pipeline>> Open(Service& service);
  Pipeline(Service& service, Fd epoll);
  ~Pipeline();

  // How long a request may make no progress before it fails with ETIMEDOUT.
  void set_timeout(Duration timeout) { timeout_ = timeout; }

  void Submit(Request& request);
  void Advance();
  Request* TakeFinished() { return finished_.Pop(); }
  void Wait(std::span<const int> descriptors, Duration timeout);

  // Why a request last failed or was put off, and where.
  std::string_view last_error() const { return last_error_.view(); }
  NodeId last_error_node() const { return last_error_node_; }

 private:
  static constexpr size_t kLinksPerBlock = 128;

  Duration max_sleep() const;
  void Tick();
  NodeId RouteOf(const Request& request) const;
  void Dispatch(Request& request);
  void Serve(NodeId node);
  int Answer(NodeId node, Request& request, const Reply& reply);
  void Retry(Request& request, Duration failing_since, bool at_once);
  void Finish(Request& request, int error);
  void NoteError(NodeId node, std::string_view text);
  bool MakeLinksUpTo(NodeId last);
  Link& LinkTo(NodeId node) const;

  Service& service_;
  const Fd epoll_;
  // Mapped as they are needed, since room for every node would take megabytes of address space.
  std::array<std::optional<raw::Mapping>, kMaxNodes / kLinksPerBlock> link_blocks_;
  NodeId link_count_ = 0;
  Duration timeout_;

  // A clock that stands still while this process is stopped, so that a stop does not time out the
  // server.
  Duration now_{};
  Clock::time_point last_tick_;

  size_t unfinished_ = 0;
  RequestList fresh_;
  RequestList postponed_;
  Duration postponed_until_{};
  RequestList finished_;

  Line last_error_;
  NodeId last_error_node_ = 0;
  std::array<char, 32 * kKiB> scratch_;
};

}  // namespace farmem::redis
