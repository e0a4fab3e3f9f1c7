// Where a recording goes, and which process of a run makes it.
#pragma once

#include <string>

#include "base/fd.h"
#include "base/options.h"

namespace farmem {

// Makes both paths absolute. If they name one file, clears the one that does not apply: the first
// run records, and later ones follow. Checks that the tape exists, and that the recording could be
// saved without destroying anything but an older tape.
absl::Status SettleTapePaths(Options& options);

// A run is described by its first process and the file that was at the path then. Its other
// processes inherit that text, and can tell from it whether one of them has saved a tape since.
std::string DescribeRun(const std::string& record_path);
bool RunHasRecorded(const std::string& run, const std::string& record_path);
bool StartedRun(const std::string& run);

// A recording has no name until it is saved, so a kill leaves nothing behind.
class Destination {
 public:
  // Fails with kAlreadyExists while another process is recording to the path.
  static absl::StatusOr<Destination> Claim(const std::string& path);

  int descriptor() const { return unsaved_.get(); }
  // Replaces the file in one step.
  absl::Status Save() const;

 private:
  std::string path_;
  Fd lock_;
  Fd unsaved_;
};

}  // namespace farmem
