#include "transport/back_end.h"

#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>

#include "base/parse.h"
#include "transport/file/file_store.h"
#include "transport/memserver_store.h"
#include "transport/rdma/rdma_store.h"
#include "transport/redis/redis_store.h"
#include "transport/url.h"
#include "transport/wire/session.h"

namespace farmem {
namespace {

absl::StatusOr<Url> ParseStoreUrl(std::string_view text) {
  absl::StatusOr<Url> url = ParseUrl(text);
  if (url.ok() && url->has_host() && url->port == 0) {
    return absl::InvalidArgumentError(Quote(HideSecrets(text)) +
                                      " has port 0: use the port that the server listens on");
  }
  return url;
}

}  // namespace

absl::StatusOr<std::string> CheckBackEndUrl(std::string_view text) {
  absl::StatusOr<Url> url = ParseStoreUrl(text);
  if (!url.ok()) return url.status();
  if (!url->has_host() && !url->path.starts_with('/')) {
    std::array<char, PATH_MAX> directory;
    if (getcwd(directory.data(), directory.size()) == nullptr) {
      return ErrnoStatus(errno, Quote(text) + " needs an absolute path: getcwd");
    }
    url->path = std::string(directory.data()) + "/" + url->path;
  }
  // The preload calls this as it loads, which is the one safe time to enter the dynamic loader:
  // later, the thread that waits for the store may hold its lock. OpenStore reports any failure.
  if (url->scheme == Url::Scheme::kRdma) PrepareForRdma(*url).IgnoreError();
  return url->ToStringWithSecrets();
}

Fd ReserveBackEnd(std::string_view text, const StoreConfig& config) {
  const absl::StatusOr<Url> url = ParseStoreUrl(text);
  if (!url.ok()) return {};
  if (url->scheme == Url::Scheme::kFile) return ReserveFile(*url);
  if (url->scheme == Url::Scheme::kShm) return Session::OpenHandoverSocket(*url, config);
  wire::RememberHost(*url);
  return {};
}

absl::StatusOr<std::unique_ptr<Store>> OpenBackEnd(const StoreConfig& config) {
  const absl::StatusOr<Url> url = ParseStoreUrl(config.url);
  if (!url.ok()) return url.status();
  if (url->scheme == Url::Scheme::kFile) return OpenFileStore(*url, config.ReservedFor(0));
  if (url->scheme == Url::Scheme::kRedis) return OpenRedisStore(*url, config);
  return OpenMemserverStore(*url, config);
}

absl::StatusOr<std::unique_ptr<Store>> InheritBackEnd(const StoreConfig& config,
                                                      Inheritance inheritance) {
  const absl::StatusOr<Url> url = ParseStoreUrl(config.url);
  if (!url.ok()) return url.status();
  if (url->scheme == Url::Scheme::kFile) return InheritFileStore(*url, std::move(inheritance));
  if (url->scheme == Url::Scheme::kRedis) {
    return InheritRedisStore(*url, config, std::move(inheritance));
  }
  return InheritMemserverStore(*url, config, std::move(inheritance));
}

}  // namespace farmem
