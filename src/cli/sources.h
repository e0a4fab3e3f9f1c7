// Where `farmem top` gets its readings.
#pragma once

#include <vector>

#include "cli/readings.h"

namespace farmem {

struct StatusFiles {
  std::vector<StatsLine> processes;
  std::vector<std::string> servers;  // The addresses of their metrics.
};

// Of the processes that this user may inspect.
StatusFiles ReadStatusFiles();

// Waits for a second at most at each step.
absl::StatusOr<ServerReading> Scrape(const std::string& address);

}  // namespace farmem
