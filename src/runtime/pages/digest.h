// A keyed digest of a page. It finds pages that have not changed since they were stored, and
// checks what a store returns.
//
// The page goes through NH three times, with shifted keys (UMAC's Toeplitz construction), and the
// result through two inner products modulo 2^61 - 1. For any two different pages chosen without
// knowing the key, the digests are equal with probability at most 2^-96 + 2^-121.
#pragma once

#include <array>
#include <optional>

#include "base/units.h"

namespace farmem {

using Digest = std::array<uint64_t, 2>;

class Digester {
 public:
  // All give the same digests.
  enum class Instructions { kScalar, kAvx2, kAvx512 };
  static Instructions Best();

  // Draws a random key.
  Digester();

  // Nothing for a page of zeros.
  std::optional<Digest> Of(const std::byte* page) const { return Of(page, best_); }
  // Copies the page in the same pass. The digest is the copy's, even if the page changes meanwhile.
  std::optional<Digest> Copy(const std::byte* page, std::byte* to) const {
    return Of(page, best_, to);
  }
  std::optional<Digest> Of(const std::byte* page, Instructions instructions,
                           std::byte* copy = nullptr) const;

 private:
  static constexpr size_t kRounds = 3;
  static constexpr size_t kShiftWords = 16;

  struct alignas(64) Key {
    std::array<uint32_t, kPageSize / sizeof(uint32_t) + (kRounds - 1) * kShiftWords> nh;
    std::array<std::array<uint64_t, 2 * kRounds>, 2> factors;
  };

  Key key_{};
  Instructions best_ = Best();
};

}  // namespace farmem
