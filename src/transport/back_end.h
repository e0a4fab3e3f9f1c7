// Picks the back end for one URL. These do for it what store.h describes.
#pragma once

#include "transport/store.h"

namespace farmem {

absl::StatusOr<std::string> CheckBackEndUrl(std::string_view url);
Fd ReserveBackEnd(std::string_view url, const StoreConfig& config);
absl::StatusOr<std::unique_ptr<Store>> OpenBackEnd(const StoreConfig& config);
absl::StatusOr<std::unique_ptr<Store>> InheritBackEnd(const StoreConfig& config,
                                                      Inheritance inheritance);

}  // namespace farmem
