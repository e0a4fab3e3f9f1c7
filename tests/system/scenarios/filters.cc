// Processes that install a seccomp filter. The argument says through which call.

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <array>
#include <cstdlib>
#include <initializer_list>
#include <vector>

#include "scenario.h"

namespace scenario {
namespace {

void InstallFilter(std::initializer_list<uint32_t> calls, uint32_t listed, uint32_t others) {
  std::vector<sock_filter> code = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const uint32_t call : calls) {
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1));
    code.push_back(BPF_STMT(BPF_RET | BPF_K, listed));
  }
  code.push_back(BPF_STMT(BPF_RET | BPF_K, others));
  const sock_fprog program = {static_cast<unsigned short>(code.size()), code.data()};
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  if (Has("prctl")) {
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
  } else if (Has("inline")) {
    CHECK(InlineCall(SYS_seccomp, reinterpret_cast<void*>(SECCOMP_SET_MODE_FILTER), 0,
                     reinterpret_cast<size_t>(&program)) == 0);
  } else {
    const unsigned long flags = Has("tsync") ? SECCOMP_FILTER_FLAG_TSYNC : 0;
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program) == 0);
  }
}

// It allows what glibc's malloc needs, and output.
void AllowOnlyMalloc() {
  InstallFilter({SYS_brk, SYS_mmap, SYS_munmap, SYS_mprotect, SYS_madvise, SYS_futex, SYS_getrandom,
                 SYS_write, SYS_exit_group},
                SECCOMP_RET_ALLOW, Has("errno") ? SECCOMP_RET_ERRNO | 1 : SECCOMP_RET_KILL_PROCESS);
}

// Half is one block, and half is small ones.
void UseMalloc(size_t bytes) {
  const Region large(malloc(bytes / 2), bytes / 2);
  large.Fill(2);
  std::vector<Region> blocks(bytes / 2 / 2000);
  for (size_t i = 0; i < blocks.size(); ++i) {
    blocks[i] = Region(malloc(2000), 2000, i * kPage);
    blocks[i].Fill(3);
  }
  large.Expect(2);
  free(large.data);
  for (const Region& block : blocks) {
    block.Expect(3);
    free(block.data);
  }
}

SCENARIO(allow_list_while_small) {
  AllowOnlyMalloc();
  UseMalloc(8 * kMiB);
  Map(kMiB).Unmap();
}

SCENARIO(allow_list_then_malloc) {
  AllowOnlyMalloc();
  UseMalloc(8 * kMiB);
}

SCENARIO(grow) { UseMalloc(2 * kHeap); }

// As a launcher does. The filter also allows what the loader needs.
SCENARIO(allow_list_then_exec) {
  InstallFilter(
      {SYS_brk,    SYS_mmap,       SYS_munmap,     SYS_mprotect,        SYS_madvise,
       SYS_futex,  SYS_getrandom,  SYS_write,      SYS_exit_group,      SYS_execve,
       SYS_access, SYS_openat,     SYS_read,       SYS_pread64,         SYS_close,
       SYS_fstat,  SYS_newfstatat, SYS_arch_prctl, SYS_set_tid_address, SYS_set_robust_list,
       SYS_rseq,   SYS_prlimit64},
      SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS);
  CHECK(execl("/proc/self/exe", "scenarios", "grow", nullptr) == 0);
}

SCENARIO(allow_list_then_grow) {
  AllowOnlyMalloc();
  UseMalloc(2 * kHeap);
}

SCENARIO(allow_list_while_paging) {
  const Region heap = MapFar(1);
  AllowOnlyMalloc();
  heap.Expect(1);
  UseMalloc(kHeap);
  CHECK(madvise(heap.data, kHeap / 2, MADV_DONTNEED) == 0);
  heap.Part(0, kHeap / 2).Expect(kZeros);
  heap.From(kHeap / 2).Expect(1);
  heap.Unmap();
}

SCENARIO(harmless_deny_list) {
  const auto deny = [] {
    InstallFilter({SYS_reboot, SYS_kexec_load, SYS_init_module, SYS_swapon},
                  SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
  };
  deny();
  const Region heap = MapFar(1);
  deny();
  ExpectInChild(heap, 1);
  ExpectPaged(heap, 1);
}

}  // namespace
}  // namespace scenario
