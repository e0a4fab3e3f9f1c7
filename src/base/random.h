#pragma once

#include <cerrno>
#include <span>

#include "base/raw.h"
#include "base/status.h"

namespace farmem {

// Fills the bytes from the kernel's generator. It goes through no function that another library
// could interpose, and allocates only when it fails. `user` names what needs them, for the error.
inline absl::Status FillRandomly(void* bytes, size_t count, std::string_view user) {
  for (std::span rest(static_cast<std::byte*>(bytes), count); !rest.empty();) {
    const long filled = raw::Syscall(SYS_getrandom, rest.data(), rest.size(), 0);
    if (filled < 0 && filled != -EINTR) {
      return ErrnoStatus(
          static_cast<int>(-filled),
          std::string(user) + " needs getrandom, so allow it in the seccomp profile");
    }
    if (filled > 0) rest = rest.subspan(static_cast<size_t>(filled));
  }
  return absl::OkStatus();
}

}  // namespace farmem
