// Stores in a process that has changed its user or its root.
#include <fcntl.h>
#include <net/if.h>
#include <netdb.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include <filesystem>

#include "base/log.h"
#include "base/proc.h"
#include "rig.h"
#include "transport/queue_support.h"
#include "transport/wire/dial.h"

namespace farmem::testing {
namespace {

constexpr uid_t kNobody = 65534;

// Says why a test cannot run, and fails it in CI.
bool CanConfine() {
  const auto attempt = [] {
    const bool allowed =
        unshare(CLONE_NEWNS | CLONE_NEWNET) == 0 && chroot("/") == 0 && setuid(kNobody) == 0;
    return allowed ? 0 : 1;
  };
  if (Join(Spawn(attempt)) == 0) return true;
  const char* const ci = getenv("CI");
  if (ci != nullptr && std::string_view(ci) == "true") FAIL("cannot run: needs root");
  WARN("skipped: needs root");
  return false;
}

class Jail {
 public:
  Jail() { REQUIRE((mkdtemp(path_.data()) != nullptr && chmod(path_.c_str(), 0755) == 0)); }
  Jail(const Jail&) = delete;
  Jail& operator=(const Jail&) = delete;
  ~Jail() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::string& path() const { return path_; }

  // `how` names any of "read-only", "chroot" and "setuid".
  void Enter(std::string_view how) const {
    if (how.find("read-only") != how.npos) {
      mount_attr change{};
      change.attr_set = MOUNT_ATTR_RDONLY;
      change.propagation = MS_PRIVATE;
      FARMEM_CHECK(unshare(CLONE_NEWNS) == 0);
      FARMEM_CHECK(mount_setattr(AT_FDCWD, "/", AT_RECURSIVE, &change, sizeof change) == 0);
    }
    if (how.find("chroot") != how.npos) FARMEM_CHECK(chroot(path_.c_str()) == 0 && chdir("/") == 0);
    if (how.find("setuid") != how.npos) FARMEM_CHECK(setgid(kNobody) == 0 && setuid(kNobody) == 0);
  }

 private:
  std::string path_ = "/tmp/farmem-jail-XXXXXX";
};

// Holds what the runtime would, for the rest of a spawned process's life.
StoreConfig WithProc(StoreConfig config) {
  const int proc = open("/proc", O_PATH | O_DIRECTORY | O_CLOEXEC);
  UseProcDirectory(proc);
  config.start_thread = [proc, start = config.start_thread](const char* name,
                                                            std::function<void()> main) {
    return start(name, [proc, main = std::move(main)] {
      UseProcDirectory(proc);
      main();
    });
  };
  return config;
}

std::vector<Fd> ReserveInto(StoreConfig& config) {
  std::vector<Fd> reserved = ReserveStoreAccess(config);
  for (const Fd& it : reserved) config.reserved.push_back(it.get());
  return reserved;
}

// Writes pages, and has some generations of children read them and write their own.
int PageAndFork(const StoreConfig& config, Store& store, uint64_t seed, int generations = 2) {
  const auto queue = Must(store.OpenQueue(Lane::kDemand));
  const SlabId slab = Must(store.Allocate());
  Write(*queue, slab, 7, Pages(3, seed));
  if (generations > 0) {
    Inheritance share = Must(store.Share());
    const auto live = [&] {
      const auto heir = Must(InheritStore(config, std::move(share)));
      if (Read(*Must(heir->OpenQueue(Lane::kDemand)), slab, 7, 3) != Pages(3, seed)) return 2;
      return PageAndFork(config, *heir, seed + 100, generations - 1);
    };
    if (Join(Spawn(live)) != 0) return 3;
  }
  const bool right = Read(*queue, slab, 7, 3) == Pages(3, seed);
  return right && store.Probe(std::chrono::minutes(1)).ok() ? 0 : 4;
}

// Only root can write to its directory and its socket.
struct ConfinedRig : Rig {
  explicit ConfinedRig(const std::string& kind) : Rig(kind) {
    if (const size_t at = config.url.find("file:"); at != std::string::npos) {
      config.url = config.url.substr(0, at) + "file:" + directory.path();
    }
    config.encrypt = kind == "list";
  }

  Jail directory;
};

TEST_CASE("relatives open stores at once with what was reserved before they were confined") {
  if (!CanConfine()) return;
  const ConfinedRig rig(GENERATE("file", "shm", "tcp", "redis", "list"));
  const std::string how = GENERATE("setuid", "read-only", "chroot and setuid");
  CAPTURE(rig.config.url, how);
  const Jail jail;
  const auto daemon = [&] {
    StoreConfig config = WithProc(rig.config);
    const std::vector<Fd> reserved = ReserveInto(config);
    jail.Enter(how);
    std::vector<pid_t> workers;
    for (uint64_t seed = 1; seed <= 3; ++seed) {
      workers.push_back(Spawn([&] { return PageAndFork(config, *Must(OpenStore(config)), seed); }));
    }
    if (std::ranges::count(workers, 0, Join) != 3) return 2;
    return PageAndFork(config, *Must(OpenStore(config)), 4);  // Their ends have closed nothing.
  };
  CHECK(Join(Spawn(daemon)) == 0);
}

TEST_CASE("a store that was open before its process was confined can be shared") {
  if (!CanConfine()) return;
  const ConfinedRig rig(GENERATE("file", "shm", "tcp", "redis", "list"));
  const std::string how = GENERATE("setuid", "read-only", "chroot and setuid");
  CAPTURE(rig.config.url, how);
  const Jail jail;
  const auto daemon = [&] {
    const StoreConfig config = WithProc(rig.config);
    const auto store = Must(OpenStore(config));
    jail.Enter(how);
    return PageAndFork(config, *store, 1);
  };
  CHECK(Join(Spawn(daemon)) == 0);
}

TEST_CASE("each member of a cluster gets its own reservation, which the caller may close") {
  if (!CanConfine()) return;
  ConfinedRig rig("shm");
  rig.config.url = "file:" + rig.directory.path() + "," + rig.config.url;
  const Jail jail;
  const auto daemon = [&] {
    StoreConfig config = WithProc(rig.config);
    std::vector<Fd> reserved = ReserveInto(config);
    jail.Enter("chroot and setuid");
    const auto store = Must(OpenStore(config));
    const Fd file = std::move(reserved[0]);
    reserved.clear();
    Must(store->Allocate());
    // Only the server has a load.
    const auto is_in_both = [&] {
      struct stat about;
      return fstat(file.get(), &about) == 0 && about.st_blocks > 0 &&
             Must(store->Probe(kForever)).load > 0;
    };
    if (!Eventually(is_in_both)) return 2;
    return PageAndFork(config, *store, 1);
  };
  CHECK(Join(Spawn(daemon)) == 0);
}

TEST_CASE("a socket of the same path in a jail is never taken for the server's") {
  if (!CanConfine()) return;
  Rig rig("shm");
  const Jail jail;
  const std::filesystem::path inside = jail.path() + rig.config.url.substr(4);
  std::filesystem::create_directories(inside.parent_path());
  const wire::Address address = Must(wire::Resolve(Must(ParseUrl("shm:" + inside.string()))))[0];
  const Fd stranger(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  REQUIRE(bind(stranger.get(), address.get(), address.size) == 0);
  REQUIRE(listen(stranger.get(), 16) == 0);
  rig.config.timeout = std::chrono::seconds(10);
  const std::vector<Fd> reserved = ReserveInto(rig.config);

  CHECK(Join(Spawn([&] {
          jail.Enter("chroot");
          return PageAndFork(rig.config, *rig.Open(), 1);
        })) == 0);
  rig.server->Kill();
  CHECK(Join(Spawn([&] {
          jail.Enter("chroot");
          return absl::IsUnavailable(OpenStore(rig.config).status()) ? 0 : 2;
        })) == 0);
  CHECK_FALSE(IsReadable(stranger.get()));
}

TEST_CASE("a server that was restarted after the reservation is reached by its path") {
  const Jail directory;
  StoreConfig config{.url = "shm:" + directory.path() + "/socket"};
  std::optional<Memserver> server(std::vector<std::string>{"--listen", config.url});
  const std::vector<Fd> reserved = ReserveInto(config);
  REQUIRE(reserved[0].valid());
  server->Kill();
  server.emplace(std::vector<std::string>{"--listen", config.url});
  CHECK(PageAndFork(config, *Must(OpenStore(config)), 1, 0) == 0);
}

TEST_CASE("a server that closes what it is handed gets an error of its own") {
  const Jail directory;
  std::array<int, 2> ends{};
  REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0);
  const Fd anchor(ends[0]);
  const Fd server(ends[1]);
  const Url url = Must(ParseUrl("shm:" + directory.path() + "/gone"));
  wire::Dial dial;
  dial.Start({Must(wire::Resolve(url))[0], {{1, 1}, {1, 2}, {1, 3}}, anchor.get()}, {}, {});
  uint8_t byte = 0;
  REQUIRE(read(server.get(), &byte, 1) == 1);
  CHECK((byte != wire::kGoodbye && byte <= wire::kLargestHurry));
  CHECK(dial.Finish(std::chrono::minutes(1)) == wire::Dial::kHandoverRefused);
}

TEST_CASE("a host's name is remembered for a jail that has no resolver") {
  if (!CanConfine()) return;
  const std::string kind = GENERATE("tcp", "redis");
  const Jail jail;
  const auto host = [&] {
    // With a network of its own, so that the jail's questions reach no name server.
    FARMEM_CHECK(unshare(CLONE_NEWNET) == 0);
    ifreq loopback{};
    std::string_view("lo").copy(loopback.ifr_name, IFNAMSIZ);
    loopback.ifr_flags = IFF_UP;
    FARMEM_CHECK(ioctl(Fd(socket(AF_INET, SOCK_DGRAM, 0)).get(), SIOCSIFFLAGS, &loopback) == 0);
    Rig rig(kind);
    rig.config.url.replace(rig.config.url.find("127.0.0.1"), 9, "localhost");
    const auto daemon = [&] {
      StoreConfig config = WithProc(rig.config);
      const std::vector<Fd> reserved = ReserveInto(config);
      jail.Enter("chroot and setuid");
      addrinfo* found = nullptr;
      if (getaddrinfo("localhost", nullptr, nullptr, &found) == 0) return 2;
      return PageAndFork(config, *Must(OpenStore(config)), 1);
    };
    return Join(Spawn(daemon)) == 0 ? 0 : 1;
  };
  CHECK(Join(Spawn(host)) == 0);
}

TEST_CASE("a reservation has an entry for each URL, valid only where something was had") {
  const Memserver server;
  const Jail directory;
  const std::vector<Fd> reserved = ReserveStoreAccess(
      {.url = "file:" + directory.path() + "," + server.tcp_url() + "," + server.shm_url() +
              ",file:" + directory.path() + "/none,shm:" + directory.path() + "/none,tcp:"});
  std::string valid;
  for (const Fd& it : reserved) valid += it.valid() ? 'y' : 'n';
  CHECK(valid == "ynynnn");
  CHECK(std::filesystem::is_empty(directory.path()));
}

TEST_CASE("a file that was not reserved is left alone") {
  Rig rig("file");
  const Jail directory;
  const Fd other(open((directory.path() + "/data").c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666));
  rig.config.reserved = {other.get()};
  CHECK(PageAndFork(rig.config, *rig.Open(), 1, 0) == 0);
  CHECK(lseek(other.get(), 0, SEEK_END) == 0);
}

TEST_CASE("opening a reserved file gives back the space of dead relatives") {
  Rig rig("file");
  const std::vector<Fd> reserved = ReserveInto(rig.config);
  const auto bytes = [&] {
    struct stat about;
    REQUIRE(fstat(reserved[0].get(), &about) == 0);
    return static_cast<size_t>(about.st_blocks) * 512;
  };
  REQUIRE(Join(Spawn([&]() -> int { _exit(rig.Open().release()->Allocate().ok() ? 0 : 2); })) == 0);
  CHECK(bytes() >= kSlabSize);
  const auto store = rig.Open();
  CHECK(bytes() < kSlabSize);
}

}  // namespace
}  // namespace farmem::testing
