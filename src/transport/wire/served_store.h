#pragma once

#include "transport/store.h"
#include "transport/wire/control.h"

namespace farmem {

// What the stores of a memserver have in common: everything but moving pages.
class ServedStore : public Store {
 public:
  explicit ServedStore(Control control) : control_(std::move(control)) {}

  absl::Status Free(SlabId slab) override { return control_.Free(slab); }
  absl::StatusOr<Inheritance> Share() final { return control_.Share(); }
  absl::StatusOr<size_t> Thaw(std::span<SlabId> slabs) final { return control_.Thaw(slabs); }
  bool nearly_full() const final { return control_.nearly_full(); }
  absl::StatusOr<Health> Probe(Duration max_wait) final {
    return control_.session().Probe(max_wait);
  }

  absl::Status Gather(std::span<const Stripe> stripes, size_t field_bytes,
                      std::byte* output) override {
    return control_.Gather(stripes, field_bytes, output);
  }
  absl::StatusOr<size_t> Fold(const farmem_function& function, std::span<const Stripe> stripes,
                              std::byte* state, std::byte* output) override {
    return control_.Fold(function, stripes, state, output);
  }

 protected:
  Control control_;
};

}  // namespace farmem
