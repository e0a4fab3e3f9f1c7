// Forks of a process whose libc has state in far memory, or that has little left to fork with.

#include <dlfcn.h>
#include <grp.h>
#include <iconv.h>
#include <netdb.h>
#include <nss.h>
#include <pwd.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <clocale>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <ctime>

#include "scenario.h"

namespace scenario {
namespace {

// Each of these makes its state on the first call, and relies on it in later ones.
// NOLINTBEGIN(concurrency-mt-unsafe): libc's hidden state is what they test.
void UseLocale() {
  static const char* const name = setlocale(LC_ALL, "C.UTF-8");
  wchar_t letter = 0;
  CHECK(name != nullptr && mbtowc(&letter, "\xc3\xa9", 2) == 2 && letter == 0xe9);
  CHECK(strlen(strerror(ENOENT)) > 0);
}

void UseThreadLocale() {
  static const locale_t before = uselocale(newlocale(LC_ALL_MASK, "C.UTF-8", nullptr));
  CHECK(before != nullptr && mblen("\xc3\xa9", 2) == 2);
}

void UseConverter() {
  static const iconv_t converter = iconv_open("ISO-8859-15", "UTF-8");
  CHECK(converter != reinterpret_cast<iconv_t>(-1));
  std::array<char, 4> euro = {"\xe2\x82\xac"};
  char byte = 0;
  char* in = euro.data();
  char* out = &byte;
  size_t in_left = 3;
  size_t out_left = 1;
  CHECK(iconv(converter, &in, &in_left, &out, &out_left) == 0 && byte == '\xa4');
}

void UseNames() {
  // No question may leave the machine.
  static const int configured = __nss_configure_lookup("hosts", "files");
  const passwd* user = getpwnam("root");
  CHECK(configured == 0 && user != nullptr && user->pw_uid == 0 && getgrgid(0) != nullptr);
  addrinfo* found = nullptr;
  CHECK(getaddrinfo("localhost", "80", nullptr, &found) == 0);
  freeaddrinfo(found);
}

void UseTimeZone() {
  static const int set = setenv("TZ", "Asia/Tokyo", 1);
  const time_t noon = 1'700'049'600;
  const tm* local = localtime(&noon);
  CHECK(set == 0 && local->tm_hour == 21 && strcmp(local->tm_zone, "JST") == 0);
}
// NOLINTEND(concurrency-mt-unsafe)

void UseLoader() {
  static void* const plugin = dlopen("$ORIGIN/libplugin.so", RTLD_NOW | RTLD_GLOBAL);
  CHECK(plugin != nullptr && dlsym(RTLD_DEFAULT, "plugin_road") != nullptr);
  CHECK(dlsym(plugin, "absent") == nullptr && dlerror() != nullptr);
}

void UseLibc() {
  if (Has("locale")) UseLocale();
  if (Has("thread_locale")) UseThreadLocale();
  if (Has("iconv")) UseConverter();
  if (Has("names")) UseNames();
  if (Has("zone")) UseTimeZone();
  if (Has("loader")) UseLoader();
}

SCENARIO(fork_with_libc_state) {
  UseLibc();
  // In the child of a threaded process, libc resets more of its state.
  if (Has("threads")) std::thread(UseLocale).join();
  const Region heap = MapFar(1);
  Churn();
  Churn();
  CHECK(WaitStatus(Fork([&] {
          UseLibc();
          ExpectPaged(heap, 1);
          CHECK(WaitStatus(Fork(UseLibc)) == 0);
        })) == 0);
  UseLibc();
  heap.Expect(1);
}

// The limit cannot be raised again.
void FillDescriptorTable() {
  const rlimit limit = {64, 64};
  CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
  while (dup(STDIN_FILENO) >= 0) {
  }
  CHECK(errno == EMFILE);
}

int NewNamespaces() { return (Has("net") ? CLONE_NEWNET : 0) | (Has("pid") ? CLONE_NEWPID : 0); }

void Hinder() {
  if (Has("descriptors")) FillDescriptorTable();
  if (Has("undumpable")) CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
  if (NewNamespaces() != 0) CHECK(unshare(NewNamespaces()) == 0);
}

SCENARIO(hindered_fork) {
  const Region heap = MapFar(1);
  Hinder();
  CHECK(WaitStatus(Fork([&] {
          ExpectInChild(heap, 1);
          ExpectPaged(heap, 1);
        })) == 0);
  ExpectPaged(heap, 1);
}

SCENARIO(hindered_fork_before_paging) {
  Hinder();
  CHECK(WaitStatus(Fork([] { ExpectInChild(MapFar(1), 1); })) == 0);
}

// This is how sandboxes make their children, and it runs no fork handlers.
SCENARIO(clone_into_namespaces) {
  static Region heap;
  heap = MapFar(1);
  const auto body = [](void*) {
    heap.Expect(1);
    heap.Fill(2);
    heap.Expect(2);
    return 0;
  };
  const int flags = NewNamespaces() | SIGCHLD;
  const Region stack = Map(kMiB, kReadWrite, kAnonymous | MAP_STACK);
  const pid_t child = Has("syscall") ? static_cast<pid_t>(syscall(SYS_clone, flags, 0, 0, 0, 0))
                                     : clone(body, stack.data + stack.size, flags, nullptr);
  CHECK(child >= 0);
  if (child == 0) _exit(body(nullptr));
  CHECK(WaitStatus(child) == 0);
  ExpectPaged(heap, 1);
}

// Each generation forks the next and ends.
void RunGenerations() {
  constexpr uint64_t kGenerations = 1000;
  constexpr uint64_t kSettled = 20;
  const Region heap = MapFar(1);
  const Region counter = heap.Page(0);
  size_t resident = 0;
  size_t mapped = 0;
  for (uint64_t generation = 1; generation <= kGenerations; ++generation) {
    counter.Expect(generation);
    counter.Fill(generation + 1);
    free(malloc(100));
    if (generation == kSettled) {
      resident = StatusBytes("VmRSS:");
      mapped = StatusBytes("VmSize:");
    }
    const pid_t child = fork();
    CHECK(child >= 0);
    if (child != 0) return;
  }
  // How much of the budget is in use may differ.
  CHECK(StatusBytes("VmRSS:") < resident + 20 * kMiB);
  CHECK(StatusBytes("VmSize:") < mapped + 16 * kMiB);
  ExpectPaged(heap.From(kPage), 1);
  Say("the last generation");
}

SCENARIO(fork_chain) {
  CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
  Fork(RunGenerations);
  for (int status = 0; wait(&status) > 0;) CHECK(status == 0);
}

}  // namespace
}  // namespace scenario
