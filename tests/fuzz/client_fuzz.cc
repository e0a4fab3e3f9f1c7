// Whatever a server sends, each call of the client returns and each transfer completes once.

#include <cstring>

#include "scripted_socket.h"
#include "transport/functions.h"
#include "transport/queue_support.h"
#include "transport/tcp/socket_channel.h"
#include "transport/wire/control.h"
#include "transport/wire/paced_queue.h"
#include "transport/wire/stream_queue.h"

namespace farmem {
namespace {

// Its address is a Unix socket with no name, so connecting again fails at once and reaches nothing.
std::unique_ptr<Session> LoneSession() {
  Session::Ticket ticket;
  ticket.address.storage.ss_family = AF_UNIX;
  return std::make_unique<Session>(Url(), std::chrono::seconds(10), ticket, Fd());
}

void FuzzOffload(std::span<const uint8_t> input) {
  ScriptedSocket socket(input);
  Control control(LoneSession(), std::move(socket.near));
  const Stripe stripe = {SlabId{0}, 0, 8, 2};
  std::vector<std::byte> state(sizeof(ReductionState));
  std::vector<std::byte> output(16);
  const absl::StatusOr<size_t> written =
      control.Fold(ShippedFunction(Reduction::kFilter, NumberType::kInt64), {&stripe, 1},
                   state.data(), output.data());
  FARMEM_CHECK(written.ok() ? *written <= output.size()
                            : state == std::vector<std::byte>(state.size()));
  control.Gather({&stripe, 1}, 8, output.data()).IgnoreError();
}

void FuzzGrants(std::span<const uint8_t> input) {
  struct Instant final : InlineQueue {
    int Perform(const Transfer&) override { return 0; }
  };
  ScriptedSocket socket(input);
  const std::unique_ptr<Session> session = LoneSession();
  const auto queue = MakePacedQueue(std::make_unique<Instant>(), *session, Lane::kDemand, 1,
                                    std::move(socket.near));
  for (const Direction direction : {Direction::kRead, Direction::kWrite}) {
    queue->Push({direction, SlabId{0}, 0, 100, nullptr, 7});
    Completion done{};
    while (queue->Reap({&done, 1}) == 0) queue->Wait({}, kForever);
    FARMEM_CHECK(done.tag == 7 && done.error == 0);
  }
}

void FuzzControl(std::span<const uint8_t> input) {
  ScriptedSocket socket(input);
  const auto control = std::make_unique<Control>(LoneSession(), std::move(socket.near));
  if (const auto slabs = control->Allocate(); slabs.ok()) {
    FARMEM_CHECK(slabs->ids.size() == 1 && slabs->ids[0] < SlabId{kMaxSlabs});
  }
  std::array asked = {SlabId{0}, SlabId{1}, SlabId{2}};
  FARMEM_CHECK(control->Thaw(asked).value_or(0) <= asked.size());
  if (const auto keys = control->Grant(asked); keys.ok())
    FARMEM_CHECK(keys->size() == asked.size());
  control->ForEachHeld([](const Control::Slabs&) { return absl::CancelledError(); }).IgnoreError();
  control->Free(SlabId{0}).IgnoreError();
}

void FuzzQueue(std::span<const uint8_t> input) {
  ScriptedSocket socket(input);
  const std::unique_ptr<Session> session = LoneSession();
  const auto queue =
      std::make_unique<StreamQueue>(MakeSocketChannel(std::move(socket.near), Lane::kPrefetch),
                                    *session, Lane::kPrefetch, std::nullopt);
  std::vector<std::byte> pages(2 * kPageSize);
  queue->Push({Direction::kWrite, SlabId{0}, 0, 1, pages.data(), 1});
  queue->Push({Direction::kRead, SlabId{0}, 1, 1, pages.data() + kPageSize, 2});
  for (uint64_t seen = 0; seen != 3;) {
    Completion done{};
    if (queue->Reap({&done, 1}) == 0) queue->Wait({}, kForever);
    FARMEM_CHECK((seen & done.tag) == 0);
    seen |= done.tag;
    // A page cannot have been read unless two headers and its bytes arrived.
    if (done.tag == 2 && done.error == 0) FARMEM_CHECK(input.size() >= 32 + kPageSize);
  }
}

}  // namespace
}  // namespace farmem

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size == 0) return 0;
  using namespace farmem;
  constexpr std::array kTargets = {FuzzControl, FuzzQueue, FuzzOffload, FuzzGrants};
  kTargets[data[0] % kTargets.size()]({data + 1, size - 1});
  return 0;
}
