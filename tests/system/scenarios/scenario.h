// Scenarios are ordinary programs that check themselves. Each passes natively too; under farmem
// the tests set SCENARIO_PAGED, which adds the checks that pages really left RAM.
#pragma once

#include <sys/mman.h>
#include <sys/types.h>
#include <unistd.h>

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <thread>

#define CHECK(condition) ((condition) ? void() : ::scenario::Fail(#condition, __FILE__, __LINE__))

// Defines what `scenarios NAME` runs.
#define SCENARIO(name)                                          \
  void Scenario_##name();                                       \
  const ::scenario::Entry entry_##name(#name, Scenario_##name); \
  void Scenario_##name()

namespace scenario {

constexpr size_t kPage = 4096;
constexpr size_t kMiB = size_t{1} << 20;
constexpr size_t kHeap = 64 * kMiB;  // Four times the budget that scenarios usually get.
constexpr int kReadWrite = PROT_READ | PROT_WRITE;
constexpr int kAnonymous = MAP_PRIVATE | MAP_ANONYMOUS;
constexpr int kExitWrong = 1;
constexpr uid_t kNobody = 65534;
constexpr uint64_t kZeros = 0;  // The seed whose pattern is all zeros.

struct Entry {
  Entry(const char* name, void (*run)()) noexcept;
  const char* name;
  void (*run)();
  const Entry* next;
};

[[noreturn]] void Fail(const char* what, const char* file, int line);

bool Paged();
const char* Argument();      // What follows the scenario's name, or "".
bool Has(const char* word);  // Whether the argument, a list with commas, has that word.

// Neither touches the heap. Pause says the line, then waits for a line or the end of input.
void Say(const char* line);
void Pause(const char* line);

// Words that hold a pattern, which differs for each seed and each position.
struct Region {
  Region() = default;
  Region(void* start, size_t bytes, size_t position = 0)
      : data(static_cast<char*>(start)), size(bytes), origin(position) {}

  Region Part(size_t offset, size_t bytes) const { return {data + offset, bytes, origin + offset}; }
  Region From(size_t offset) const { return Part(offset, size - offset); }
  Region Page(size_t index) const { return Part(index * kPage, kPage); }
  Region MovedTo(void* start) const { return {start, size, origin}; }
  size_t pages() const { return size / kPage; }

  void Fill(uint64_t seed) const;
  bool Holds(uint64_t seed) const;
  // Fails with the first wrong word.
  void Expect(uint64_t seed, const char* file = __builtin_FILE(),
              int line = __builtin_LINE()) const;
  size_t ResidentBytes() const;  // Of the pages that it overlaps.
  void Unmap() const { CHECK(munmap(data, size) == 0); }

  char* data = nullptr;
  size_t size = 0;
  size_t origin = 0;  // Where `data` is in the pattern.
};

Region Map(size_t bytes, int protection = kReadWrite, int flags = kAnonymous, int fd = -1);

// A filled mapping, at least half of which has left RAM.
Region MapFar(uint64_t seed, size_t bytes = kHeap);

// Sweeps three budgets of other memory, once. Natively it does nothing.
void Churn();

// Churns until at most `keep` bytes of the region are resident.
void PushOut(const Region& region, size_t keep = 0);

// Asks for the region to leave RAM at once. Natively it does nothing.
void Evict(const Region& region);

// The region holds that pattern, and half of it leaves RAM once it has been written again.
void ExpectPaged(const Region& region, uint64_t seed);

// A forked child finds the pattern, and pages too.
void ExpectInChild(const Region& region, uint64_t seed);

// Keeps eviction running for as long as it lives.
class Pressure {
 public:
  Pressure();
  ~Pressure();

 private:
  std::atomic<bool> stop_ = false;
  std::thread thread_;
};

class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}
  size_t Below(size_t limit) {
    state_ = state_ * 6364136223846793005 + 1442695040888963407;
    return (state_ >> 33) % limit;
  }

 private:
  uint64_t state_;
};

template <typename Body>
pid_t Fork(Body body) {
  const pid_t child = fork();
  CHECK(child >= 0);
  if (child != 0) return child;
  body();
  _exit(0);
}

// Makes a system call as Go does, with an instruction that nothing can interpose. A failure is
// minus the error's number.
long InlineCall(long number, const void* address, size_t a = 0, size_t b = 0, size_t c = 0,
                size_t d = 0, size_t e = 0);
Region MapInline(size_t bytes, int flags = kAnonymous, void* address = nullptr, int fd = -1);

int WaitStatus(pid_t child);
bool Faults(const void* address);  // Whether reading it raises SIGSEGV.
int OpenTemporary(int flags = 0);  // An unlinked file in the working directory.
void WriteAll(int fd, const Region& region);
void ReadAll(int fd, const Region& region);
size_t CountEntries(const char* directory);
size_t StatusBytes(const char* field);  // A size in /proc/self/status, such as "VmRSS:".

}  // namespace scenario
