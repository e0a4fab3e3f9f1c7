// A store whose pages leave the process encrypted. See docs/encryption.md.
#pragma once

#include <absl/functional/function_ref.h>

#include "transport/store.h"

namespace farmem {

// Loads the fastest cipher and checks that it works, so call it before any memory is far.
absl::Status PrepareForEncryption();

absl::StatusOr<std::unique_ptr<Store>> Encrypt(std::unique_ptr<Store> inner);

// The key is in no ticket. A child finds it in the memory that it was forked with, where only the
// process's latest Share is kept.
absl::StatusOr<std::unique_ptr<Store>> InheritEncrypted(
    Inheritance inheritance,
    absl::FunctionRef<absl::StatusOr<std::unique_ptr<Store>>(Inheritance)> inherit_inner);

}  // namespace farmem
