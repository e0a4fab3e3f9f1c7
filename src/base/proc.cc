#include "base/proc.h"

namespace farmem {
namespace {

constinit thread_local int proc_directory = -1;

}  // namespace

void UseProcDirectory(int directory) { proc_directory = directory; }

Fd OpenInProc(const char* name, int flags) {
  if (proc_directory >= 0) return Fd(openat(proc_directory, name, flags | O_CLOEXEC));
  const Fd directory(open("/proc", O_PATH | O_DIRECTORY | O_CLOEXEC));
  return directory.valid() ? Fd(openat(directory.get(), name, flags | O_CLOEXEC)) : Fd();
}

}  // namespace farmem
