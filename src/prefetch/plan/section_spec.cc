#include "prefetch/plan/section_spec.h"

#include <bit>

#include "base/parse.h"
#include "prefetch/policy.h"

namespace farmem {

absl::Status CheckSpec(const SectionSpec& spec) {
  const auto bad = [&](const std::string& why) {
    return absl::InvalidArgumentError("the section " + Quote(spec.name) + " " + why);
  };
  if (spec.name.empty() || spec.name.size() > kLongestSectionName)
    return bad("needs a name of 1 to 63 bytes");
  if (spec.budget_bytes < kSmallestSection) return bad("needs a budget of at least 1M");
  if (spec.line_bytes != 0 && (!std::has_single_bit(spec.line_bytes) ||
                               spec.line_bytes < kSmallestLine || spec.line_bytes > kChunkSize)) {
    return bad("needs a line size that is a power of two from 64 to 2M");
  }
  if (spec.line_bytes > spec.budget_bytes / kFewestLinesInSection) {
    return bad("has room for fewer than four lines; raise its budget, or shorten them");
  }
  const std::vector<std::string_view> names = PolicyNames();
  if (std::ranges::find(names, spec.prefetch) == names.end()) {
    return bad("names the prefetcher " + Quote(spec.prefetch) +
               "; choose auto, trend, stride, readahead, next or none");
  }
  return absl::OkStatus();
}

}  // namespace farmem
