// Which allocation sites get which sections. docs/tuning.md gives the format.
#pragma once

#include <vector>

#include "prefetch/plan/section_spec.h"

namespace farmem {

// From when to when something is in use, in any unit. Both ends count.
struct Lifetime {
  int64_t first = 0;
  int64_t last = INT64_MAX;

  bool Contains(int64_t time) const { return first <= time && time <= last; }
  bool operator==(const Lifetime&) const = default;
};

struct Plan {
  static constexpr int64_t kVersion = 1;
  // The parser runs inside other people's programs, so these bound its memory and its stack.
  static constexpr size_t kMostBytes = 256 * kKiB;
  static constexpr size_t kLongestLine = 1024;

  struct Entry {
    SectionSpec spec;
    std::vector<std::string> sites;
    Lifetime lifetime;
    size_t line = 0;  // In the file.
  };
  // A file whose code the sites name.
  struct Module {
    std::string path;
    std::string fingerprint;
    size_t line = 0;
  };

  std::vector<Entry> sections;
  std::vector<Module> modules;
  std::vector<std::string> functions;  // The costly ones, for `farmem cc`.
};

// Errors start with "NAME:LINE: ".
absl::StatusOr<Plan> ParsePlan(std::string_view text, const std::string& name);
std::string FormatPlan(const Plan& plan);

// Also checks that the modules are unchanged, and that the sections fit.
absl::StatusOr<Plan> LoadPlan(const std::string& path, size_t local_bytes);

// Changes when a program or library is built from other code. Empty if it cannot be read.
std::string Fingerprint(const std::string& path);

}  // namespace farmem
