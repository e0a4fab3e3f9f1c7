#include "prefetch/tape/gaps.h"

#include "prefetch/tape/window.h"

namespace farmem {
namespace {

// A run must hold the window and what it fetches ahead, so it follows windows up to this many
// thirds of its budget.
constexpr uint64_t kWidestWindowThirds = 2;
// A window grows only after it has thrashed, so this many rounds before count as the wider one.
constexpr uint64_t kLeadInRounds = RecordingWindow::kRoundsToGrow + 1;

std::vector<bool> FindThrashing(const Tape& tape, const Tape::Track& track, uint64_t widest) {
  std::vector<bool> thrashing(track.size());
  uint64_t later_window = 0;
  uint64_t lead_in = 0;
  for (size_t i = track.size(); i-- > 0;) {
    const uint64_t window = tape.WindowAt(track[i]);
    if (window < later_window && thrashing[i + 1]) lead_in = kLeadInRounds * window;
    later_window = window;
    thrashing[i] = window > widest || lead_in > 0;
    lead_in -= std::min<uint64_t>(lead_in, track[i].pages);
  }
  return thrashing;
}

}  // namespace

TapeGaps CutOutThrashing(Tape& tape, size_t local_pages) {
  // A window that never had to grow says nothing of what the program needs.
  const uint64_t widest =
      std::max<uint64_t>(local_pages * kWidestWindowThirds / 3, tape.window_pages);
  TapeGaps gaps;
  for (Tape::Track& track : tape.tracks) {
    const std::vector<bool> thrashing = FindThrashing(tape, track, widest);
    std::vector<uint32_t>& found = gaps.emplace_back();
    uint32_t kept = 0;
    for (size_t i = 0; i < track.size(); ++i) {
      if (!thrashing[i]) {
        track[kept++] = track[i];
      } else if (found.empty() || found.back() != kept) {
        found.push_back(kept);
      }
    }
    track.resize(kept);
  }
  return gaps;
}

}  // namespace farmem
