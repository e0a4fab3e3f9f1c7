// The client's part in sharing a server's bandwidth.
//
// Prefetches queue here rather than in the network, so that one that is late can still be dropped.
// One-sided requests never meet the server's scheduler, so they wait here for its grants.
#pragma once

#include <memory>

#include "transport/store.h"
#include "transport/wire/session.h"

namespace farmem {

// Returns `queue` itself if the server has no limit. `pacer` is for one-sided queues.
std::unique_ptr<Queue> MakePacedQueue(std::unique_ptr<Queue> queue, Session& session, Lane lane,
                                      uint32_t pages_per_second, Fd pacer = {});

}  // namespace farmem
