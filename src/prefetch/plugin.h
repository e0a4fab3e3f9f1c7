// A user's prefetcher, behind the C interface of <farmem/prefetcher.h>.
#pragma once

#include "prefetch/policy.h"

struct farmem_prefetcher;

namespace farmem {

// Only the first success for a path enters the dynamic loader. Later calls take no lock, so they
// are safe on the runtime's threads and in a forked child. A plug-in is never unloaded.
absl::StatusOr<const struct farmem_prefetcher*> LoadPlugin(std::string_view path);

// The policy keeps whatever the plug-in asks for within bounds.
std::unique_ptr<PrefetchPolicy> MakePluginPolicy(const struct farmem_prefetcher& plugin,
                                                 size_t local_pages);

}  // namespace farmem
