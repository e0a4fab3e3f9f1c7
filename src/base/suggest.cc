#include "base/suggest.h"

#include <algorithm>
#include <array>

namespace farmem {
namespace {

// Bounds the table of distances, which is on the stack.
constexpr size_t kLongestWord = 40;
// A word is near a name within two edits. A shorter word than this would then be near too many, so
// it gets one.
constexpr size_t kMostEdits = 2;
constexpr size_t kLongWord = 5;

char Folded(char letter) {
  if (letter == '_') return '-';
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

// Insertions, deletions, changes, and swaps of neighbours.
size_t EditDistance(std::string_view a, std::string_view b) {
  std::array<std::array<uint8_t, kLongestWord + 1>, kLongestWord + 1> cost{};
  const auto same = [&](size_t i, size_t j) { return Folded(a[i - 1]) == Folded(b[j - 1]); };
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      int best = static_cast<int>(i + j);
      if (i > 0 && j > 0) {
        best = std::min(
            {cost[i - 1][j] + 1, cost[i][j - 1] + 1, cost[i - 1][j - 1] + (same(i, j) ? 0 : 1)});
      }
      if (i > 1 && j > 1 && same(i, j - 1) && same(i - 1, j))
        best = std::min(best, cost[i - 2][j - 2] + 1);
      cost[i][j] = static_cast<uint8_t>(best);
    }
  }
  return cost[a.size()][b.size()];
}

}  // namespace

std::string Suggestion(std::string_view word, std::span<const std::string> names) {
  if (word.size() > kLongestWord || std::ranges::find(names, word) != names.end()) return "";
  const std::string* nearest = nullptr;
  size_t least = word.size() < kLongWord ? kMostEdits : kMostEdits + 1;
  for (const std::string& name : names) {
    if (name.size() > kLongestWord) continue;
    size_t distance = EditDistance(word, name);
    // A name that was cut short, or has extra letters at its end, counts as two edits.
    if (word.size() >= kLongWord && name.size() >= kLongWord &&
        (name.starts_with(word) || word.starts_with(name)))
      distance = std::min(distance, kMostEdits);
    if (distance >= least) continue;
    least = distance;
    nearest = &name;
  }
  return nearest == nullptr ? "" : "; did you mean '" + *nearest + "'?";
}

}  // namespace farmem
