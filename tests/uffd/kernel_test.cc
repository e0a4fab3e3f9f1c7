#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <catch2/catch.hpp>

#include "base/raw.h"
#include "uffd/mappings.h"
#include "uffd/seccomp.h"

namespace farmem {
namespace {

// Takes one action for the listed calls, and another for the rest.
std::vector<sock_filter> Filter(std::initializer_list<uint32_t> calls, uint32_t listed,
                                uint32_t otherwise) {
  std::vector<sock_filter> filter{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const uint32_t call : calls) {
    filter.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ, call, 0, 1));
    filter.push_back(BPF_STMT(BPF_RET, listed));
  }
  filter.push_back(BPF_STMT(BPF_RET, otherwise));
  return filter;
}

TEST_CASE("a filter stops paging only if the runtime would be killed or left helpless") {
  const auto stops = [](uint32_t call, uint32_t action) {
    const char* const name = JudgeFilter(Filter({call}, action, SECCOMP_RET_ALLOW)).stops_paging;
    return std::string(name != nullptr ? name : "");
  };
  CHECK(stops(SYS_reboot, SECCOMP_RET_KILL_PROCESS).empty());
  CHECK(stops(SYS_io_uring_setup, SECCOMP_RET_ERRNO | EPERM).empty());
  CHECK(stops(SYS_io_uring_setup, SECCOMP_RET_TRAP) == "io_uring_setup");
  CHECK(stops(SYS_ioctl, SECCOMP_RET_ERRNO | EPERM) == "ioctl");
  CHECK(stops(SYS_futex, SECCOMP_RET_LOG).empty());

  const FilterEffect few =
      JudgeFilter(Filter({SYS_write, SYS_mmap}, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL));
  CHECK(few.stops_paging != nullptr);
  CHECK(few.allows_writing);
  CHECK_FALSE(few.allows_entering);
  CHECK_FALSE(few.allows_files);
}

TEST_CASE("the kernel's list of mappings shows protection, kind and advice") {
  const raw::Mapping memory(raw::Map(3 * kPageSize));
  const PageRange wiped = PageRange::Of(memory.range().first, 1);
  const PageRange shared = PageRange::Of(wiped.end, 1);
  REQUIRE(raw::Advise(wiped, MADV_WIPEONFORK) == 0);
  REQUIRE(mmap(shared.pointer(), kPageSize, PROT_READ, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1,
               0) != MAP_FAILED);
  std::vector<KernelMapping> found;
  REQUIRE(ForEachKernelMapping(Detail::kFlags, [&](const KernelMapping& mapping) {
    if (mapping.range.Overlaps(memory.range())) found.push_back(mapping);
  }));
  REQUIRE(found.size() == 3);
  CHECK((found[0].private_anonymous && found[0].wipe_on_fork));
  CHECK((found[1].range == shared && found[1].protection == PROT_READ));
  CHECK_FALSE(found[1].private_anonymous);
  CHECK((found[2].protection == (PROT_READ | PROT_WRITE) && !found[2].wipe_on_fork));
  CHECK(IsPrivateAnonymous(wiped));
  CHECK_FALSE(IsPrivateAnonymous(shared));
}

}  // namespace
}  // namespace farmem
