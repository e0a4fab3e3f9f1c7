#include "cli/save_file.h"

#include <fcntl.h>

#include <filesystem>

#include "base/fd.h"
#include "base/parse.h"

namespace farmem {

absl::Status SaveFile(const std::string& path, std::string_view text) {
  std::error_code error;
  const bool in_place = std::filesystem::is_other(path, error);
  // The file that a link leads to is replaced, and not the link.
  const std::filesystem::path real = std::filesystem::canonical(path, error);
  const std::string target = error ? path : real.native();
  const std::string draft = in_place ? path : target + "." + std::to_string(getpid()) + ".new";
  const Fd file(
      open(draft.c_str(), O_WRONLY | O_CLOEXEC | (in_place ? 0 : O_CREAT | O_EXCL), 0666));
  for (ssize_t done = 0; file.valid() && !text.empty();
       text.remove_prefix(static_cast<size_t>(done))) {
    done = write(file.get(), text.data(), text.size());
    if (done < 0) break;
  }
  if (file.valid() && text.empty() &&
      (in_place || (fsync(file.get()) == 0 && rename(draft.c_str(), target.c_str()) == 0))) {
    return absl::OkStatus();
  }
  const std::string cause = ErrnoText(errno);
  if (file.valid() && !in_place) unlink(draft.c_str());
  return absl::UnavailableError("cannot write " + Quote(path) + ": " + cause +
                                "; name a file in a writable directory with room");
}

}  // namespace farmem
