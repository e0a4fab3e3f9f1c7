// file:DIR. A process and its descendants keep their slabs in one file that has no name.
#pragma once

#include "transport/store.h"
#include "transport/url.h"

namespace farmem {

// A file for OpenFileStore, which any number of processes may share. Invalid if none can be made.
Fd ReserveFile(const Url& url);
// Makes a new file if `reserved` is -1, or cannot be used.
absl::StatusOr<std::unique_ptr<Store>> OpenFileStore(const Url& url, int reserved);
absl::StatusOr<std::unique_ptr<Store>> InheritFileStore(const Url& url, Inheritance inheritance);

}  // namespace farmem
