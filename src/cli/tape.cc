#include "cli/tape.h"

#include <absl/strings/str_format.h>

#include <numeric>

#include "base/parse.h"
#include "cli/thresholds.h"
#include "prefetch/tape/tape.h"

namespace farmem {
namespace {

struct Tally {
  uint64_t entries = 0;
  uint64_t dense = 0;
  uint64_t pages = 0;

  void Add(const Tape::Entry& entry) {
    ++entries;
    dense += entry.dense() ? 1 : 0;
    pages += entry.pages;
  }
};

double Mebibytes(uint64_t bytes) { return static_cast<double>(bytes) / kMiB; }

// The busiest rows come first.
template <typename Label>
std::string Table(const char* title, const std::vector<Tally>& rows, Label label) {
  if (rows.empty()) return "";
  std::vector<size_t> order(rows.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](size_t i) { return std::pair(~rows[i].pages, i); });
  order.resize(std::min(order.size(), kMostTapeRows));
  std::string text =
      absl::StrFormat("\n%-28s %10s %10s %12s\n", title, "entries", "dense", "MiB traced");
  for (const size_t i : order) {
    text += absl::StrFormat("%-28s %10d %10d %12.1f\n", label(i), rows[i].entries, rows[i].dense,
                            Mebibytes(rows[i].pages * kPageSize));
  }
  if (rows.size() > kMostTapeRows)
    text += absl::StrFormat("and %d more\n", rows.size() - kMostTapeRows);
  return text;
}

}  // namespace

absl::StatusOr<std::string> DescribeTape(const std::string& path) {
  const absl::StatusOr<Tape> tape = ReadTape(path);
  if (!tape.ok()) return tape.status();
  Tally total;
  std::vector<Tally> tracks(tape->tracks.size());
  std::vector<Tally> names(tape->names.size());
  for (size_t track = 0; track < tracks.size(); ++track) {
    for (const Tape::Entry& entry : tape->tracks[track]) {
      for (Tally* tally : {&total, &tracks[track], &names[entry.name]}) tally->Add(entry);
    }
  }
  return absl::StrFormat(
             "program      %s\n"
             "format       %d\n"
             "complete     %s\n"
             "window       %.1f MiB\n"
             "threads      %d\n"
             "allocations  %d\n"
             "entries      %d, of which %d dense\n"
             "traced       %.1f MiB\n",
             Printable(tape->program), tape->version,
             tape->cut_short ? "no: the recording reached a limit" : "yes",
             Mebibytes(tape->LargestWindow() * kPageSize), tracks.size(), names.size(),
             total.entries, total.dense, Mebibytes(total.pages * kPageSize)) +
         Table("thread", tracks, [](size_t i) { return std::to_string(i + 1); }) +
         Table("allocation", names, [&](size_t i) {
           return absl::StrFormat("#%d of %d bytes", tape->names[i].nth + 1, tape->names[i].bytes);
         });
}

}  // namespace farmem
