#include "runtime/workers/core_affinity.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <optional>
#include <string_view>

#include "base/proc.h"

namespace farmem {
namespace {

// Asking where a thread runs costs about as much as one fault, so it is done once a block.
constexpr uint32_t kBlock = 64;
// A round is timed by its quickest block.
constexpr uint32_t kRound = 6 * kBlock;
// A trial of the other way is slow if it loses, so they get rarer, down to this.
constexpr uint32_t kMostRoundsBetweenTrials = 64;
// With more faults of other threads in a block, no one thread causes all the misses.
constexpr uint32_t kOthersTolerated = 8;

std::optional<unsigned> CoreOf(uint32_t thread) {
  // printf may read tables that the program has allocated.
  constexpr std::string_view kFolder = "self/task/";
  std::array<char, 1024> text{};
  char* const number = std::ranges::copy(kFolder, text.data()).out;
  std::ranges::copy("/stat", std::to_chars(number, number + 16, thread).ptr);
  const Fd file = OpenInProc(text.data());
  const ssize_t size = read(file.get(), text.data(), text.size());
  const std::string_view fields(text.data(), static_cast<size_t>(std::max<ssize_t>(size, 0)));
  // It is the 39th field. The second is a name in brackets, which may hold anything.
  size_t at = fields.rfind(')');
  for (int field = 2; field < 39 && at != fields.npos; ++field) at = fields.find(' ', at + 1);
  unsigned core = 0;
  if (at == fields.npos ||
      std::from_chars(fields.begin() + at + 1, fields.end(), core).ec != std::errc()) {
    return std::nullopt;
  }
  return core;
}

}  // namespace

void CoreAffinity::OnFault(uint32_t thread, bool alone) {
  if (!alone || thread != thread_) {
    if (++others_ <= kOthersTolerated) return;
    thread_ = thread;
    run_ = others_ = 0;
    return Leave();
  }
  if (++run_ % kBlock != 0) return;
  others_ = 0;
  const Clock::time_point now = Clock::now();
  best_block_ = std::min(best_block_, now - std::exchange(block_start_, now));
  if (run_ % kRound == 0) EndRound();
  wants_to_share_ ? Share() : Leave();
}

void CoreAffinity::EndRound() {
  const Duration block = std::exchange(best_block_, kForever);
  if (std::exchange(on_trial_, false)) {
    const bool won = block < usual_block_;
    if (!won) wants_to_share_ = !wants_to_share_;
    rounds_between_trials_ =
        won ? 2 : std::min(2 * rounds_between_trials_, kMostRoundsBetweenTrials);
    rounds_to_trial_ = rounds_between_trials_;
  } else if (--rounds_to_trial_ == 0) {
    usual_block_ = block;
    on_trial_ = true;
    wants_to_share_ = !wants_to_share_;
  }
}

void CoreAffinity::Leave() {
  if (std::exchange(sharing_, false)) sched_setaffinity(0, sizeof allowed_, &allowed_);
}

void CoreAffinity::Share() {
  const std::optional<unsigned> core = CoreOf(thread_);
  if (!core || (sharing_ && static_cast<int>(*core) == sched_getcpu())) return;
  if (!sharing_ && sched_getaffinity(0, sizeof allowed_, &allowed_) != 0) return;
  cpu_set_t only;
  CPU_ZERO(&only);
  CPU_SET(*core, &only);
  sharing_ |= sched_setaffinity(0, sizeof only, &only) == 0;
}

}  // namespace farmem
