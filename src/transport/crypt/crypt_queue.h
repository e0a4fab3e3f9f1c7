#pragma once

#include "transport/crypt/page_tags.h"
#include "transport/store.h"

namespace farmem {

// Encrypts what is written through `inner`, and decrypts and authenticates what is read. `key` and
// `tags` outlive it.
absl::StatusOr<std::unique_ptr<Queue>> MakeCryptQueue(std::unique_ptr<Queue> inner,
                                                      const FamilyKey& key,
                                                      const TagDirectory& tags);

}  // namespace farmem
