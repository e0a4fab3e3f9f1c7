#include "prefetch/tape/destination.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <cerrno>
#include <climits>
#include <cstdio>

#include "base/parse.h"
#include "prefetch/tape/format.h"
#include "prefetch/tape/tape.h"

namespace farmem {
namespace {

std::string DirectoryOf(const std::string& path) {
  const size_t slash = path.rfind('/');
  return slash == std::string::npos ? "." : path.substr(0, slash + 1);
}

std::string Canonical(const std::string& path) {
  std::array<char, PATH_MAX> resolved;
  if (path.empty()) return path;
  if (realpath(path.c_str(), resolved.data()) != nullptr) return resolved.data();
  if (realpath(DirectoryOf(path).c_str(), resolved.data()) == nullptr) return path;
  return std::string(resolved.data()) + "/" + path.substr(path.rfind('/') + 1);
}

absl::Status CheckRecordPath(const std::string& path) {
  const auto refuse = [&](const std::string& why) {
    return absl::InvalidArgumentError("--record (FARMEM_RECORD): cannot record to " + Quote(path) +
                                      ": " + why);
  };
  if (eaccess(DirectoryOf(path).c_str(), W_OK | X_OK) != 0) {
    return refuse(ErrnoText(errno) + std::string("; name a file in a writable directory"));
  }
  struct stat about {};
  if (stat(path.c_str(), &about) != 0) return absl::OkStatus();
  if (!S_ISREG(about.st_mode)) return refuse("it is not a plain file; name one");
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  tape_format::Header header;
  if (read(file.get(), &header, sizeof header) < 0 || header.magic != tape_format::Header().magic) {
    return refuse("it exists and is not a tape; remove it, or name another file");
  }
  return absl::OkStatus();
}

// Changes when the file is replaced.
std::string IdentityOf(const std::string& path) {
  struct stat about {};
  stat(path.c_str(), &about);
  return std::to_string(about.st_ino) + "." + std::to_string(about.st_mtim.tv_nsec);
}

}  // namespace

absl::Status SettleTapePaths(Options& options) {
  std::string& record = options.record_path = Canonical(options.record_path);
  std::string& tape = options.tape_path = Canonical(options.tape_path);
  struct stat about {};
  const bool exists = !tape.empty() && stat(tape.c_str(), &about) == 0;
  if (!tape.empty() && tape == record) (exists && about.st_size > 0 ? record : tape).clear();
  if (!tape.empty() && !exists) return ReadTape(tape).status();
  return record.empty() ? absl::OkStatus() : CheckRecordPath(record);
}

std::string DescribeRun(const std::string& record_path) {
  return std::to_string(getpid()) + ":" + IdentityOf(record_path);
}

bool RunHasRecorded(const std::string& run, const std::string& record_path) {
  return !run.empty() && !run.ends_with(":" + IdentityOf(record_path));
}

bool StartedRun(const std::string& run) { return run.starts_with(std::to_string(getpid()) + ":"); }

absl::StatusOr<Destination> Destination::Claim(const std::string& path) {
  Destination destination;
  destination.path_ = path;

  // An abstract socket's name is a lock that leaves no file, and dies with its process.
  destination.lock_ = Fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  sockaddr_un name{.sun_family = AF_UNIX, .sun_path = {}};
  snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "farmem-record-%zx",
           std::hash<std::string>()(path));
  if (bind(destination.lock_.get(), reinterpret_cast<sockaddr*>(&name), sizeof name) != 0 &&
      errno == EADDRINUSE) {
    return absl::AlreadyExistsError("another process is recording");
  }

  destination.unsaved_ = Fd(open(DirectoryOf(path).c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600));
  if (!destination.unsaved_.valid()) destination.unsaved_ = Fd(memfd_create("tape", MFD_CLOEXEC));
  if (!destination.unsaved_.valid()) return ErrnoStatus(errno, "cannot record to " + Quote(path));
  return destination;
}

absl::Status Destination::Save() const {
  const std::string temporary = DirectoryOf(path_) + ".farmem-tape-" + std::to_string(getpid());
  const Fd file(open(temporary.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666));
  if (!file.valid()) return ErrnoStatus(errno, "open");
  off_t offset = 0;
  ssize_t sent = 0;
  while ((sent = sendfile(file.get(), unsaved_.get(), &offset, kGiB)) > 0) {
  }
  if (sent == 0 && fdatasync(file.get()) == 0 && rename(temporary.c_str(), path_.c_str()) == 0) {
    return absl::OkStatus();
  }
  const int error = errno;
  unlink(temporary.c_str());
  return ErrnoStatus(error, "write");
}

}  // namespace farmem
