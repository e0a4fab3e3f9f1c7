// A cache section, as a program or a plan describes it (Mira: Guo et al., 2023).
#pragma once

#include <string>

#include "base/status.h"
#include "base/units.h"

namespace farmem {

// The public API and the format of plans state these limits.
inline constexpr size_t kMostSections = 63;
inline constexpr size_t kSmallestSection = kMiB;
inline constexpr size_t kLongestSectionName = 63;
inline constexpr size_t kSmallestLine = 64;
inline constexpr size_t kFewestLinesInSection = 4;
// What the sections must leave of --local, for all other memory and the runtime's buffers.
inline constexpr size_t kLeftForDefault = 8 * kMiB;

enum class Eviction : uint8_t {
  kHot,   // Keeps the pages that keep coming back.
  kFifo,  // Keeps nothing.
  kLoop,  // Keeps the first to come, so that a loop over more than fits finds those again.
};

struct SectionSpec {
  std::string name;
  size_t budget_bytes = 0;
  size_t line_bytes = 0;  // 0: chosen as the program runs.
  Eviction eviction = Eviction::kHot;
  std::string prefetch = "auto";
  bool one_sided = false;  // The server is never asked to gather or compute.

  bool operator==(const SectionSpec&) const = default;
};

absl::Status CheckSpec(const SectionSpec& spec);

}  // namespace farmem
