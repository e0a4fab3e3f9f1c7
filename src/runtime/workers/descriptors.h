// The runtime's threads have a descriptor table of their own. Closing the userfaultfd would turn
// far pages into zeros, and this way the program can neither close it nor see it.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <array>

#include "base/fd.h"
#include "base/status.h"

namespace farmem {

// What paging needs and a process may lose the right to open. These are plain numbers, negative for
// none, since they mean something in one descriptor table only.
class Handles {
 public:
  enum Name : size_t {
    kDevice,  // /dev/userfaultfd.
    kProc,
    kNetwork,  // The network namespace in which the store can be reached.
    kStats,
    kShare,      // A forked child's Inheritance.
    kUserfault,  // This and the next belong to one address space.
    kPagemap,
    kFirstStore,  // From ReserveStoreAccess.
    kCount = kFirstStore + 64,
  };

  Handles() { numbers_.fill(-1); }

  int& operator[](size_t name) { return numbers_[name]; }
  int operator[](size_t name) const { return numbers_[name]; }
  Fd Take(size_t name) { return Fd(std::exchange(numbers_[name], -1)); }
  void Close() {
    for (size_t name = 0; name < kCount; ++name) Take(name);
  }

 private:
  std::array<int, kCount> numbers_;
};

// Gives the calling thread a table that holds nothing of the program's but copies of `keep`, whose
// numbers may change.
absl::Status LeaveProgramsDescriptors(Handles& keep);

// Carries descriptors from one table to another, in this process or a relative. It is a socket with
// a random name, which anyone may send to, so a message must hold a secret.
class Mailbox {
 public:
  struct Address {
    std::array<uint64_t, 2> name{};
    std::array<uint64_t, 2> secret{};
    uint64_t network = 0;
    int socket = -1;  // In the table of the thread that opened it.
  };

  // The caller closes `socket`.
  static absl::StatusOr<Address> Open();
  // Where the mailbox is in another network namespace, it must be the main thread's.
  static absl::Status Post(const Address& address, const Handles& handles);
  // Never waits.
  static absl::StatusOr<Handles> Collect(const Address& address);
};

}  // namespace farmem
