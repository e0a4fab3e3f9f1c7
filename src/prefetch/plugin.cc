#include "prefetch/plugin.h"

#include <dlfcn.h>
#include <farmem/prefetcher.h>
#include <sys/stat.h>

#include <atomic>
#include <cerrno>
#include <string>
#include <vector>

#include "base/parse.h"

namespace farmem {
namespace {

using Plugin = struct farmem_prefetcher;
static_assert(FARMEM_CHUNK_PAGES == kChunkPages);

// <farmem/prefetcher.h> promises these limits. The state is outside the budget, and the others keep
// one answer from flushing the pages in use.
constexpr size_t kLargestState = 64 * kMiB;
constexpr size_t kMostRequests = 16;
constexpr size_t kMostPages = 16 * kChunkPages;
constexpr size_t kMostPercentOfBudget = 25;
// The end of user space with four-level page tables.
constexpr uint64_t kLastPage = (uint64_t{1} << 47) / kPageSize - 1;

class PluginPolicy final : public PrefetchPolicy {
 public:
  PluginPolicy(const Plugin& plugin, size_t local_pages)
      : plugin_(plugin),
        most_pages_(MostPages(local_pages)),
        state_(plugin.state_bytes / sizeof(std::max_align_t) + 1) {
    if (plugin_.start != nullptr) plugin_.start(state_.data(), local_pages);
  }

  void OnAccess(const Access& access, PrefetchList& out) override {
    const bool hit = access.kind == Access::Kind::kHit;
    const farmem_access seen{access.page.number(), access.thread,
                             static_cast<uint32_t>(hit ? FARMEM_ACCESS_HIT : FARMEM_ACCESS_MISS)};
    std::array<farmem_request, kMostRequests> requests{};
    const size_t count = plugin_.on_access(state_.data(), &seen, requests.data(), requests.size());
    size_t allowance = most_pages_;
    for (const farmem_request& request :
         std::span(requests).first(std::min(count, kMostRequests))) {
      const Prefetch clamped = Clamp(request, allowance);
      allowance -= clamped.count;
      out.Add(clamped);
    }
  }

  // The plug-in is not told, since its `start` comes only before the first access.
  void Resize(size_t local_pages) override { most_pages_ = MostPages(local_pages); }

 private:
  static size_t MostPages(size_t local_pages) {
    return std::min(local_pages * kMostPercentOfBudget / 100, kMostPages);
  }

  static Prefetch Clamp(const farmem_request& request, size_t allowance) {
    if (request.first > kLastPage) return {};
    const int64_t stride = request.stride;
    const uint64_t room = stride > 0 ? kLastPage - request.first : request.first;
    const uint64_t fit = stride == 0 ? 1 : room / static_cast<uint64_t>(std::abs(stride)) + 1;
    Prefetch pages{PageNo(request.first), stride == 0 ? 1 : request.stride,
                   static_cast<uint32_t>(std::min<uint64_t>({request.count, fit, allowance})),
                   std::nullopt};
    if (request.marker == 0 || request.marker > kLastPage) return pages;
    const int64_t distance = PageNo(request.marker) - pages.first;
    const int64_t index = distance / pages.stride;
    if (distance % pages.stride == 0 && index >= 0 && index < pages.count) {
      pages.marker = PageNo(request.marker);
    }
    return pages;
  }

  const Plugin plugin_;
  size_t most_pages_;
  std::vector<std::max_align_t> state_;
};

// A list that only grows, so that it can be read without a lock.
struct LoadedPlugin {
  std::string path;
  const Plugin* plugin;
  const LoadedPlugin* next;
};
constinit std::atomic<const LoadedPlugin*> loaded = nullptr;

absl::StatusOr<const Plugin*> Open(const std::string& path) {
  const auto refuse = [&](const std::string& why) {
    return absl::InvalidArgumentError("the prefetcher " + Quote(path) + " " + why);
  };
  struct stat file {};
  if (stat(path.c_str(), &file) != 0) {
    return refuse(std::string("cannot be opened: ") + ErrnoText(errno) + "; check its path");
  }
  if (!S_ISREG(file.st_mode)) return refuse("is not a file; name a shared library");
  // Lazy binding would run the loader on the fault path.
  void* const library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) {
    return refuse(std::string("cannot be loaded: ") + dlerror() + "; build it with -shared -fPIC");
  }
  const auto* const plugin = static_cast<const Plugin*>(dlsym(library, "farmem_prefetcher"));
  if (plugin == nullptr) {
    return refuse("does not export farmem_prefetcher; define it as <farmem/prefetcher.h> says");
  }
  if (plugin->version != FARMEM_PREFETCHER_VERSION) {
    return refuse("has version " + std::to_string(plugin->version) + ", and this farmem takes " +
                  std::to_string(FARMEM_PREFETCHER_VERSION) +
                  "; set FARMEM_PREFETCHER_VERSION from this farmem's header, or upgrade farmem");
  }
  if (plugin->on_access == nullptr) return refuse("has no on_access; give it one");
  if (plugin->state_bytes > kLargestState) return refuse("wants too much state; keep it to 64 MiB");
  return plugin;
}

}  // namespace

absl::StatusOr<const Plugin*> LoadPlugin(std::string_view path) {
  for (const LoadedPlugin* it = loaded; it != nullptr; it = it->next) {
    if (it->path == path) return it->plugin;
  }
  absl::StatusOr<const Plugin*> plugin = Open(std::string(path));
  if (!plugin.ok()) return plugin;
  auto* const entry = new LoadedPlugin{std::string(path), *plugin, loaded};
  while (!loaded.compare_exchange_weak(entry->next, entry)) {
  }
  return plugin;
}

std::unique_ptr<PrefetchPolicy> MakePluginPolicy(const Plugin& plugin, size_t local_pages) {
  return std::make_unique<PluginPolicy>(plugin, local_pages);
}

}  // namespace farmem
