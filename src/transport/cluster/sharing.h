// Sharing a cluster across a fork. Parent and child hold the same copies, and each replaces on its
// own those that it loses.
#pragma once

#include "transport/cluster/state.h"

namespace farmem::cluster {

// These do what Store describes.
absl::StatusOr<Inheritance> ShareSlabs(State& state);
size_t ThawSlabs(State& state, std::span<SlabId> slabs);

// Fills a new state from the share, and leaves it to the members' threads to inherit the sessions.
absl::Status ReadShare(State& state, Inheritance inheritance);
// Waits for them, or at least for those that hold the only copy of a page.
absl::Status AwaitInheritedSessions(State& state);

}  // namespace farmem::cluster
