#include "base/available_memory.h"

#include <fcntl.h>
#include <sys/sysinfo.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <optional>
#include <string_view>

#include "base/fd.h"
#include "base/parse.h"
#include "base/units.h"

namespace farmem {
namespace {

// The mount points are the conventional ones: searching mountinfo would cost every process more
// than all the rest of this file.
struct CgroupFiles {
  const char* mount;
  std::array<const char*, 2> limits;
  const char* usage;
  std::array<const char*, 2> cache_keys;
};
constexpr CgroupFiles kVersion1 = {"/sys/fs/cgroup/memory",
                                   {"/memory.limit_in_bytes", nullptr},
                                   "/memory.usage_in_bytes",
                                   {"total_active_file ", "total_inactive_file "}};
constexpr CgroupFiles kVersion2 = {"/sys/fs/cgroup",
                                   {"/memory.max", "/memory.high"},
                                   "/memory.current",
                                   {"active_file ", "inactive_file "}};

// The first page of the file, which holds everything wanted here. Empty if it cannot be read.
std::string ReadStart(const std::string& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return {};
  std::array<char, kPageSize> text;
  const ssize_t length = read(file.get(), text.data(), text.size());
  return {text.data(), static_cast<size_t>(std::max<ssize_t>(length, 0))};
}

std::string_view TakeUntil(char separator, std::string_view& text) {
  const std::string_view head = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(head.size() + 1, text.size()));
  return head;
}

std::optional<size_t> Number(std::string_view text) {
  text = Trim(text);
  size_t number = 0;
  if (std::from_chars(text.begin(), text.end(), number).ec != std::errc()) return std::nullopt;
  return number;
}

std::optional<size_t> NumberAfter(std::string_view key, std::string_view text) {
  while (!text.empty()) {
    const std::string_view line = TakeUntil('\n', text);
    if (line.starts_with(key)) return Number(line.substr(key.size()));
  }
  return std::nullopt;
}

size_t MachineAvailable(const std::string& root) {
  if (const auto kib = NumberAfter("MemAvailable:", ReadStart(root + "/proc/meminfo"))) {
    return *kib * kKiB;
  }
  struct sysinfo machine {};
  sysinfo(&machine);
  return (machine.freeram + machine.bufferram) * machine.mem_unit;
}

// Lowers `room` to what this one cgroup has left.
size_t CgroupAvailable(const CgroupFiles& files, const std::string& directory, size_t room) {
  constexpr size_t kUnlimited = size_t{1} << 62;  // Version 1 writes "none" as a huge number.
  size_t limit = kUnlimited;
  for (const char* name : files.limits) {
    if (name == nullptr) continue;
    limit = std::min(limit, Number(ReadStart(directory + name)).value_or(kUnlimited));
  }
  if (limit == kUnlimited) return room;

  size_t used = Number(ReadStart(directory + files.usage)).value_or(0);
  if (used <= limit && limit - used >= room) return room;  // Reading memory.stat is slow.
  const std::string stat = ReadStart(directory + "/memory.stat");
  for (const char* key : files.cache_keys) {
    used -= std::min(used, NumberAfter(key, stat).value_or(0));
  }
  return std::min(room, limit - std::min(limit, used));
}

// A container may see its own cgroup at the mount point under a longer name. Going up past the
// directories that do not exist finds it.
size_t HierarchyAvailable(const CgroupFiles& files, const std::string& root, std::string_view path,
                          size_t room) {
  if (path == "/" || !path.starts_with('/') || path.starts_with("/..")) path = "";
  for (;; path = path.substr(0, path.rfind('/'))) {
    room = CgroupAvailable(files, root + files.mount + std::string(path), room);
    if (path.empty()) return room;
  }
}

}  // namespace

size_t AvailableMemory(const std::string& root) {
  const int saved_errno = errno;
  size_t room = MachineAvailable(root);
  const std::string memberships = ReadStart(root + "/proc/self/cgroup");
  for (std::string_view rest = memberships; !rest.empty();) {
    std::string_view line = TakeUntil('\n', rest);  // ID:CONTROLLER,CONTROLLER:PATH
    const std::string_view id = TakeUntil(':', line);
    std::string_view controllers = TakeUntil(':', line);
    if (id == "0") room = HierarchyAvailable(kVersion2, root, line, room);
    while (!controllers.empty()) {
      if (TakeUntil(',', controllers) != "memory") continue;
      room = HierarchyAvailable(kVersion1, root, line, room);
    }
  }
  errno = saved_errno;
  return room;
}

}  // namespace farmem
