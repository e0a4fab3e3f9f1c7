// rdma://HOST[:PORT]. Slabs are handed out over TCP, as for tcp://, because a forked child can
// inherit a socket and cannot inherit a queue pair. Each queue has a queue pair for its pages.
#pragma once

#include "transport/store.h"
#include "transport/wire/control.h"

namespace farmem {

// Loads the libraries, and fails if this machine has no device.
absl::Status PrepareForRdma(const Url& url);

// Tests the device, the route and the limit on locked memory with one trial connection.
absl::StatusOr<std::unique_ptr<Store>> OpenRdmaStore(const Url& url, Control control);
absl::StatusOr<std::unique_ptr<Store>> InheritRdmaStore(const Url& url, Control control);

}  // namespace farmem
