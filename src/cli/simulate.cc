#include "cli/simulate.h"

#include <absl/strings/str_format.h>
#include <unistd.h>

#include <cstdio>

#include "base/options.h"
#include "base/parse.h"
#include "simulator/simulator.h"

namespace farmem {
namespace {

// One line, which appears only if the work takes a while, and is wiped at the end.
class ProgressLine {
 public:
  explicit ProgressLine(size_t runs) : runs_(runs) {}
  ~ProgressLine() {
    if (shown_) fputs("\r\033[K", stderr);
  }

  Simulator::Progress NextRun() {
    return [this, run = static_cast<double>(started_++)](double fraction) {
      if (!terminal_ || Clock::now() < due_) return;
      due_ = Clock::now() + std::chrono::milliseconds(200);
      shown_ = true;
      fprintf(stderr, "\rsimulating: %.0f%%", 100 * (run + fraction) / static_cast<double>(runs_));
    };
  }

 private:
  size_t runs_;
  size_t started_ = 0;
  bool terminal_ = isatty(STDERR_FILENO) == 1;
  bool shown_ = false;
  Clock::time_point due_ = Clock::now() + std::chrono::seconds(1);
};

std::string Percent(uint64_t part, uint64_t whole) {
  if (whole == 0) return "-";
  return absl::StrFormat("%.1f%%", 100 * static_cast<double>(part) / static_cast<double>(whole));
}

std::string Row(const std::array<std::string, 9>& cells) {
  std::string row = absl::StrFormat("%-10s", cells[0]);
  for (const std::string& cell : std::span(cells).subspan(1)) row += absl::StrFormat(" %10s", cell);
  return row + "\n";
}

std::string Row(std::string_view name, const Simulator::Result& result) {
  const std::string lead =
      result.used == 0
          ? "-"
          : absl::StrFormat("%.2f", result.lead_seconds * 1e3 / static_cast<double>(result.used));
  return Row({std::string(name), std::to_string(result.misses), std::to_string(result.late),
              std::to_string(result.fetched()), Percent(result.used, result.prefetched),
              Percent(result.used, result.used + result.misses),
              Percent(result.used - result.late, result.used), lead,
              absl::StrFormat("%.3f", result.seconds)});
}

}  // namespace

absl::StatusOr<std::string> CompareOnTape(const SimulateArguments& arguments) {
  const absl::StatusOr<size_t> local = ParseSize(arguments.local);
  if (!local.ok())
    return absl::InvalidArgumentError("--local: " + std::string(local.status().message()));
  if (*local < kMinLocalBytes) {
    return absl::OutOfRangeError("--local: " + Quote(arguments.local) +
                                 " is too small; give at least 16M");
  }
  FARMEM_RETURN_IF_ERROR(CheckPolicyName(arguments.prefetch));
  absl::StatusOr<Tape> tape = ReadTape(arguments.tape);
  if (!tape.ok()) return tape.status();
  const size_t local_pages = *local / kPageSize;
  const bool below_window = local_pages < tape->LargestWindow();
  const absl::StatusOr<Simulator> simulator = Simulator::Make(*std::move(tape), local_pages);
  if (!simulator.ok()) {
    return absl::OutOfRangeError("cannot simulate " + Quote(arguments.tape) + ": " +
                                 std::string(simulator.status().message()));
  }

  std::vector<std::string_view> names = PolicyNames();
  const size_t built_in = names.size();
  if (std::ranges::find(names, arguments.prefetch) == names.end())
    names.emplace_back(arguments.prefetch);
  ProgressLine progress(names.size() + 2);
  std::string text = Row({"prefetcher", "misses", "late", "fetched", "accuracy", "coverage",
                          "timeliness", "lead/ms", "time/s"});
  for (size_t i = 0; i < names.size(); ++i) {
    const absl::StatusOr<std::unique_ptr<PrefetchPolicy>> policy =
        MakePolicy(names[i], local_pages);
    if (!policy.ok()) return policy.status();
    text += Row(i < built_in ? names[i] : "plug-in", simulator->Run(**policy, progress.NextRun()));
  }
  text += Row("tape", simulator->RunTape(progress.NextRun()));
  const std::string fewest = std::to_string(simulator->FewestFetches(progress.NextRun()));
  text += Row({"optimum", "-", "-", fewest, "-", "-", "-", "-", "-"});

  text += absl::StrFormat(
      "\nCounts are of 4 KiB pages. The optimum is the fewest fetches possible (Belady).\n"
      "Times are modelled: %g us of work for each page touched, %g us for a fault, and %g us for "
      "a\n"
      "fetch, plus %g us for a single page or %g us for each page of a chunk.\n",
      Simulator::kTouchMicros, Simulator::kFaultMicros, Simulator::kLatencyMicros,
      Simulator::kSinglePageMicros, Simulator::kChunkPageMicros);
  if (below_window) text += "--local is below the tape's window, so a real run would miss more.\n";
  return text;
}

}  // namespace farmem
