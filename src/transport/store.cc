// Builds a store from its layers: encryption, over a cluster, over back ends.
#include "transport/store.h"

#include <thread>

#include "base/parse.h"
#include "transport/back_end.h"
#include "transport/cluster/cluster.h"
#include "transport/crypt/crypt.h"
#include "transport/token.h"
#include "transport/url.h"

namespace farmem {

absl::StatusOr<StoreConfig::Join> StoreConfig::StartThread(const char* name,
                                                           std::function<void()> main) const {
  if (start_thread) return start_thread(name, std::move(main));
  return Join([thread = std::make_shared<std::thread>(std::move(main))] { thread->join(); });
}

absl::StatusOr<std::string> CheckStoreUrl(std::string_view text) {
  std::string checked;
  for (const std::string_view part : SplitUrls(text)) {
    const absl::StatusOr<std::string> url = CheckBackEndUrl(part);
    if (!url.ok()) return url.status();
    checked += (checked.empty() ? "" : ",") + *url;
  }
  return checked;
}

absl::StatusOr<StoreConfig> ConfigureStore(const Options& options) {
  const absl::StatusOr<std::string> url = CheckStoreUrl(options.store);
  if (!url.ok()) {
    return absl::Status(url.status().code(),
                        "--store (FARMEM_STORE): " + std::string(url.status().message()));
  }
  StoreConfig config{.url = *url,
                     .timeout = options.store_timeout,
                     .replicas = options.replicas,
                     .tenant = options.tenant,
                     .encrypt = options.encrypt};
  FARMEM_RETURN_IF_ERROR(CheckCluster(config));
  if (!options.token_path.empty()) {
    absl::StatusOr<std::string> token = ReadToken(options.token_path);
    if (!token.ok()) return token.status();
    config.token = *std::move(token);
  }
  if (config.encrypt) FARMEM_RETURN_IF_ERROR(PrepareForEncryption());
  return config;
}

std::vector<Fd> ReserveStoreAccess(const StoreConfig& config) {
  std::vector<Fd> reserved;
  for (const std::string_view url : SplitUrls(config.url)) {
    reserved.push_back(ReserveBackEnd(url, config));
  }
  return reserved;
}

absl::StatusOr<std::unique_ptr<Store>> OpenStore(const StoreConfig& config) {
  absl::StatusOr<std::unique_ptr<Store>> store =
      SplitUrls(config.url).size() > 1 ? OpenCluster(config) : OpenBackEnd(config);
  if (!store.ok() || !config.encrypt) return store;
  return Encrypt(*std::move(store));
}

absl::StatusOr<std::unique_ptr<Store>> InheritStore(const StoreConfig& config,
                                                    Inheritance inheritance) {
  const auto inherit = [&](Inheritance share) {
    return SplitUrls(config.url).size() > 1 ? InheritCluster(config, std::move(share))
                                            : InheritBackEnd(config, std::move(share));
  };
  if (config.encrypt) return InheritEncrypted(std::move(inheritance), inherit);
  return inherit(std::move(inheritance));
}

}  // namespace farmem
