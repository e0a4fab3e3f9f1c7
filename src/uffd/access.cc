#include "uffd/access.h"

#include <fcntl.h>
#include <sys/syscall.h>

#include <cerrno>
#include <string>

#include "base/units.h"
#include "uffd/abi.h"

namespace farmem {

Fd OpenUserfaultDevice() { return Fd(open("/dev/userfaultfd", O_RDWR | O_CLOEXEC)); }

absl::StatusOr<Fd> OpenUserfaultfd(int device) {
  constexpr int kFlags = O_CLOEXEC | O_NONBLOCK;
  Fd fd(static_cast<int>(syscall(SYS_userfaultfd, kFlags)));
  if (fd.valid()) return fd;
  const int error = errno;

  const Fd opened = device < 0 ? OpenUserfaultDevice() : Fd();
  fd = Fd(ioctl(device < 0 ? opened.get() : device, USERFAULTFD_IOC_NEW, kFlags));
  if (fd.valid()) return fd;
  if (error == ENOSYS) {
    return absl::UnimplementedError(
        "userfaultfd is not available; use a kernel built with CONFIG_USERFAULTFD, or in a "
        "container allow the system call in its seccomp profile");
  }
  if (error != EPERM && error != EACCES) return ErrnoStatus(error, "cannot open a userfaultfd");
  return absl::PermissionDeniedError(
      "no permission for userfaultfd; get access to /dev/userfaultfd (join the package's group "
      "farmem, or sudo setfacl -m "
      "u:$USER:rw /dev/userfaultfd), or allow it for everyone (sudo sysctl "
      "vm.unprivileged_userfaultfd=1), or run as root. In a container, pass the device in, or "
      "add CAP_SYS_PTRACE and allow the system call in the seccomp profile");
}

absl::Status CheckUserfaultfd() {
  if (sysconf(_SC_PAGESIZE) != kPageSize) {
    return absl::UnimplementedError("this kernel's pages are not 4 KiB; boot one whose pages are");
  }
  // The handshake can be made once for each descriptor, so this one is thrown away.
  const absl::StatusOr<Fd> fd = OpenUserfaultfd();
  if (!fd.ok()) return fd.status();
  uffdio_api api{.api = UFFD_API, .features = 0, .ioctls = 0};
  if (ioctl(fd->get(), UFFDIO_API, &api) != 0) return ErrnoStatus(errno, "UFFDIO_API");
  if ((api.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP) == 0) {
    return absl::UnimplementedError(
        "this kernel's userfaultfd cannot write-protect pages; use Linux 6.1 or later on x86-64");
  }
  return absl::OkStatus();
}

}  // namespace farmem
