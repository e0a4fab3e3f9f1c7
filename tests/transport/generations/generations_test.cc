// What a store costs in address space, and what it leaves to a chain of forked children.
#include <sys/prctl.h>
#include <sys/wait.h>

#include <atomic>
#include <cstdio>
#include <fstream>

#include "base/generation.h"
#include "base/log.h"
#include "base/raw.h"
#include "rig.h"

namespace farmem::testing {
namespace {

// Any growth shows at once, and the kernel forks ever more slowly as a chain gets longer.
constexpr size_t kGenerations = 100;
constexpr size_t kShareBytes = 64 * kMiB;
constexpr size_t kStackBytes = kMiB;

// Each generation allocates from its own share of one mapping. Its child forbids that share, so
// that any use of it crashes.
constinit struct {
  std::byte* start = nullptr;
  size_t generation = 0;
  size_t oldest_living = 0;
  std::atomic<size_t> used = 0;
  std::atomic<size_t> stacks = 0;
} arena;

void ProtectShare(size_t generation, int protection) {
  FARMEM_CHECK(mprotect(arena.start + generation * kShareBytes, kShareBytes, protection) == 0);
}

void OpenArena() {
  void* const start = mmap(nullptr, (kGenerations + 1) * kShareBytes, PROT_NONE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  FARMEM_CHECK(start != MAP_FAILED);
  arena.start = static_cast<std::byte*>(start);
  ProtectShare(0, PROT_READ | PROT_WRITE);
}

void* TakeBlock(size_t bytes, size_t alignment) {
  bytes = RoundUp(bytes + 1, alignment);
  if (!allocates_for_generation) return std::aligned_alloc(alignment, bytes);
  const size_t offset = RoundUp(arena.used.fetch_add(bytes + alignment), alignment);
  FARMEM_CHECK(offset + bytes <= kShareBytes);
  return arena.start + arena.generation * kShareBytes + offset;
}

void GiveBlock(void* block) {
  const size_t share =
      (reinterpret_cast<uintptr_t>(block) - reinterpret_cast<uintptr_t>(arena.start)) / kShareBytes;
  if (arena.start == nullptr || share > kGenerations) return std::free(block);
  FARMEM_CHECK(share >= arena.oldest_living);
}

absl::StatusOr<StoreConfig::Join> StartInArena(const char*, std::function<void()> main) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstack(&attributes, TakeBlock(kStackBytes, kPageSize), kStackBytes);
  ++arena.stacks;
  const auto run = [](void* argument) -> void* {
    const FreedAfterFork scope;
    const std::unique_ptr<std::function<void()>> body(
        static_cast<std::function<void()>*>(argument));
    (*body)();
    return nullptr;
  };
  pthread_t handle{};
  FARMEM_CHECK(pthread_create(&handle, &attributes, run, new auto(std::move(main))) == 0);
  pthread_attr_destroy(&attributes);
  return StoreConfig::Join([handle] { pthread_join(handle, nullptr); });
}

// Without malloc's heap, where glibc leaves a record of each of the parent's threads.
size_t MappedBytes() {
  const KeptAcrossFork kept;
  std::ifstream maps("/proc/self/maps");
  size_t bytes = 0;
  for (std::string line; std::getline(maps, line);) {
    if (line.ends_with("[heap]")) continue;
    bytes +=
        std::stoul(line.substr(line.find('-') + 1), nullptr, 16) - std::stoul(line, nullptr, 16);
  }
  return bytes;
}

// The sanitizer maps memory of its own for each thread.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kCanMeasure = false;
#elif defined(__clang__)
constexpr bool kCanMeasure = !__has_feature(address_sanitizer);
#else
constexpr bool kCanMeasure = true;
#endif

// A store with the three queues that the runtime opens.
struct Opened {
  explicit Opened(absl::StatusOr<std::unique_ptr<Store>> opened) : store(Must(std::move(opened))) {
    for (const Lane lane : {Lane::kDemand, Lane::kPrefetch, Lane::kWriteBack}) {
      queues.push_back(Must(store->OpenQueue(lane)));
    }
  }

  std::unique_ptr<Store> store;
  std::vector<std::unique_ptr<Queue>> queues;
};

// Each process frees the slab that its parent wrote, writes another, forks and ends.
int RunChain(const StoreConfig& config) {
  const FreedAfterFork scope;
  auto* opened = new Opened(OpenStore(config));
  // Enough for a ticket that does not fit inside its string.
  for (int i = 0; i < 17; ++i) Must(opened->store->Allocate());
  size_t early_bytes = 0;
  for (size_t generation = 1; generation <= kGenerations; ++generation) {
    const SlabId slab = Must(opened->store->Allocate());
    Write(*opened->queues[2], slab, 0, Pages(1, generation));
    Inheritance share = Must(opened->store->Share());
    if (const pid_t child = fork(); child != 0) {
      delete opened;
      return child > 0 ? 0 : 2;
    }
    const auto kept = static_cast<unsigned>(share.descriptor.get());
    close_range(3, kept - 1, 0);
    close_range(kept + 1, ~0U, 0);
    ProtectShare(arena.generation = generation, PROT_READ | PROT_WRITE);
    arena.used = 0;
    opened = new Opened(InheritStore(config, std::move(share)));
    ProtectShare(generation - 1, PROT_NONE);
    arena.oldest_living = generation;

    if (Read(*opened->queues[0], slab, 0, 1) != Pages(1, generation)) return 3;
    if (!opened->store->Free(slab).ok()) return 4;
    if (generation == 3) early_bytes = MappedBytes();
  }
  const size_t late_bytes = MappedBytes();
  delete opened;
  return !kCanMeasure || late_bytes <= early_bytes ? 0 : 5;
}

TEST_CASE("a chain of forks keeps no mapping and no block of its ancestors") {
  Rig rig(GENERATE("file", "shm", "tcp", "encrypted", "redis", "list"));
  CAPTURE(rig.config.url, rig.config.encrypt);
  rig.config.start_thread = StartInArena;
  const auto family = [&] {
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    OpenArena();
    Spawn([&] { return RunChain(rig.config); });
    int worst = 0;
    for (int status = 0; wait(&status) > 0;) {
      worst = std::max(worst, WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
    }
    return worst;
  };
  const int status = Join(Spawn(family));
  CHECK((WIFEXITED(status) ? WEXITSTATUS(status) : -1) == 0);
}

TEST_CASE("a store and its queues take less than 16 MiB of address space") {
  Rig rig(GENERATE("file", "tcp", "redis"));
  rig.config.encrypt = GENERATE(false, true);
  CAPTURE(rig.config.url, rig.config.encrypt);
  rig.config.start_thread = StartInArena;
  const auto measure = [&] {
    OpenArena();
    const size_t before = MappedBytes();
    const FreedAfterFork scope;
    const Opened opened(OpenStore(rig.config));
    Write(*opened.queues[2], Must(opened.store->Allocate()), 0, Pages(1, 1));
    const size_t bytes = MappedBytes() - before + arena.used - arena.stacks * kStackBytes;
    dprintf(STDOUT_FILENO, "%s%s: %zu KiB\n", rig.config.url.c_str(),
            rig.config.encrypt ? " with --encrypt" : "", bytes / kKiB);
    return !kCanMeasure || bytes < 16 * kMiB ? 0 : 2;
  };
  CHECK(Join(Spawn(measure)) == 0);
}

}  // namespace
}  // namespace farmem::testing

using farmem::testing::GiveBlock;
using farmem::testing::TakeBlock;

void* operator new(size_t bytes) { return TakeBlock(bytes, alignof(std::max_align_t)); }
void* operator new(size_t bytes, const std::nothrow_t&) noexcept { return operator new(bytes); }
void* operator new(size_t bytes, std::align_val_t alignment) {
  return TakeBlock(bytes, static_cast<size_t>(alignment));
}
void operator delete(void* block) noexcept { GiveBlock(block); }
void operator delete(void* block, size_t) noexcept { GiveBlock(block); }
void operator delete(void* block, std::align_val_t) noexcept { GiveBlock(block); }
void operator delete(void* block, size_t, std::align_val_t) noexcept { GiveBlock(block); }
