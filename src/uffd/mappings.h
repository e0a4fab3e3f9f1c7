// The kernel's own list of this process's mappings.
#pragma once

#include <absl/functional/function_ref.h>

#include <optional>
#include <string_view>

#include "base/units.h"

namespace farmem {

struct KernelMapping {
  PageRange range;
  int protection = 0;
  bool private_anonymous = false;
  // These need Detail::kFlags.
  bool no_reserve = false;
  bool locked = false;
  bool dont_fork = false;
  bool wipe_on_fork = false;
};

// Flags cost a walk of the page tables.
enum class Detail { kRanges, kFlags };

// In order of address. Returns false if /proc cannot be read.
bool ForEachKernelMapping(Detail detail, absl::FunctionRef<void(const KernelMapping&)> visit);

// Nothing unless it is the first line of a mapping.
std::optional<KernelMapping> ParseKernelMapping(std::string_view line);

// Works without /proc, but leaves the range without MADV_WIPEONFORK.
bool IsPrivateAnonymous(PageRange range);

// Whether one mremap can move several mappings, as from Linux 6.17.
bool KernelMovesSeveralMappings();

}  // namespace farmem
