// A process that has yet to page, and is about to change its user, root or namespaces, opens what
// paging will need while it still can. It has no thread of ours, so the descriptors lie in the
// program's own table, at high numbers, until paging starts. In the gate, except where it says not.
#pragma once

#include <sys/types.h>

#include "runtime/workers/descriptors.h"
#include "runtime/workers/stats.h"
#include "transport/store.h"

namespace farmem {

class ReservedHandles {
 public:
  enum class Loss { kRights, kRoot, kNamespaces };
  void Reserve(Loss loss, const StoreConfig& store, const Stats& stats);

  // For any thread. The lowest reserved descriptor that is at least `from`, or -1.
  static int NextFrom(unsigned from);
  // For a program that wants that number for itself.
  void Vacate(int number);

  // Those that the program has not closed behind our back.
  const Handles& Checked();
  void Close();
  // A forked child has another address space.
  void AfterFork();

 private:
  struct Identity {
    dev_t device = 0;
    ino_t inode = 0;

    bool operator==(const Identity&) const = default;
  };
  static Identity IdentityOf(int number);
  void Hold(size_t name, Fd fd);
  void Publish() const;

  Handles handles_;
  std::array<Identity, Handles::kCount> identities_;
  bool has_store_ = false;
};

}  // namespace farmem
