// What `farmem tune` learns from one run. Each paged process appends its part to a file.
#pragma once

#include <map>
#include <set>

#include "prefetch/plan/plan.h"

namespace farmem {

// Names that file. Only `farmem tune` sets it.
inline constexpr const char* kProfileVariable = "FARMEM_TUNE_PROFILE";

// How a loop from `farmem cc` goes through a block. Where loops differ, the last of these counts.
enum class Pattern : uint8_t { kUnknown, kSequential, kStrided, kIndirect };

struct Profile {
  // The name under which all other memory is counted.
  static constexpr const char* kRest = "-";
  // A miss takes as long as some dozens of pages of a whole chunk.
  static constexpr double kMissCost = 40;

  struct Site {
    uint64_t peak_bytes = 0;
    Lifetime lifetime;  // In allocations and frees of large blocks.
    uint64_t demand_faults = 0;
    uint64_t pages_fetched = 0;
    uint64_t pages_prefetched = 0;
    Pattern pattern = Pattern::kUnknown;

    // In pages of whole chunks.
    double cost() const {
      return kMissCost * static_cast<double>(demand_faults) + static_cast<double>(pages_fetched);
    }
  };

  std::map<std::string, Site> sites;
  std::set<std::string> modules;  // Paths.
  // The microseconds that each function of `farmem cc` spent in loops that met far pages.
  std::map<std::string, uint64_t> functions;
};

// What a site's name calls the module at that path.
std::string SiteFileName(std::string_view path);

std::string FormatProfile(const Profile& profile);
// Adds up the parts, and skips what it cannot read.
Profile ParseProfile(std::string_view text);

}  // namespace farmem
