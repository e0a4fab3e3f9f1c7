#include "runtime/pages/digest.h"

#include <immintrin.h>

#include <cstring>

#include "base/log.h"
#include "base/random.h"

namespace farmem {
namespace {

constexpr uint64_t kPrime = (uint64_t{1} << 61) - 1;

struct Sums {
  std::array<uint64_t, 3> rounds{};
  uint64_t any_bits = 0;
};

Sums NhScalar(const std::byte* page, const uint32_t* key) {
  Sums sums;
  for (size_t i = 0; i < kPageSize / sizeof(uint32_t); i += 2) {
    std::array<uint32_t, 2> pair;
    std::memcpy(pair.data(), page + i * sizeof(uint32_t), sizeof pair);
    sums.any_bits |= pair[0] | pair[1];
    for (size_t round = 0; round < sums.rounds.size(); ++round) {
      const uint32_t* k = key + i + 16 * round;
      sums.rounds[round] += uint64_t{pair[0] + k[0]} * (pair[1] + k[1]);
    }
  }
  return sums;
}

// Pages mostly come in runs, and the processor's own prefetcher stops at the end of each.
inline void PrefetchNextPage(const std::byte* at) {
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(at) + kPageSize));
}

using Lanes4 [[gnu::vector_size(32)]] = uint64_t;
using Lanes8 [[gnu::vector_size(64)]] = uint64_t;

[[gnu::target("avx2")]] inline Lanes4 Products(__m256i words, const uint32_t* key) {
  const __m256i sum = _mm256_add_epi32(words, *reinterpret_cast<const __m256i*>(key));
  return reinterpret_cast<Lanes4>(_mm256_mul_epu32(sum, _mm256_srli_epi64(sum, 32)));
}

// The empty asm keeps the compiler from loading twice what another process may change.
template <bool kCopy>
[[gnu::target("avx2")]] Sums NhAvx2(const std::byte* page, const uint32_t* key, std::byte* to) {
  Lanes4 a{}, b{}, c{}, any{};
  for (size_t i = 0; i < kPageSize; i += sizeof(__m256i), key += 8) {
    PrefetchNextPage(page + i);
    __m256i words = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(page + i));
    if constexpr (kCopy) {
      asm("" : "+x"(words));
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(to + i), words);
    }
    any |= reinterpret_cast<Lanes4>(words);
    a += Products(words, key);
    b += Products(words, key + 16);
    c += Products(words, key + 32);
  }
  return {{a[0] + a[1] + a[2] + a[3], b[0] + b[1] + b[2] + b[3], c[0] + c[1] + c[2] + c[3]},
          any[0] | any[1] | any[2] | any[3]};
}

[[gnu::target("avx512f")]] inline Lanes8 Products(__m512i words, __m512i key) {
  const __m512i sum = _mm512_add_epi32(words, key);
  const auto high = reinterpret_cast<__m512i>(reinterpret_cast<Lanes8>(sum) >> 32);
  return reinterpret_cast<Lanes8>(_mm512_maskz_mul_epu32(0xff, sum, high));
}

[[gnu::target("avx512f")]] inline uint64_t Total(Lanes8 lanes) {
  return lanes[0] + lanes[1] + lanes[2] + lanes[3] + lanes[4] + lanes[5] + lanes[6] + lanes[7];
}

template <bool kCopy>
[[gnu::target("avx512f")]] Sums NhAvx512(const std::byte* page, const uint32_t* key,
                                         std::byte* to) {
  Lanes8 a{}, b{}, c{}, any{};
  __m512i first = _mm512_load_si512(key);
  __m512i second = _mm512_load_si512(key + 16);
#pragma GCC unroll 4
  for (size_t i = 0; i < kPageSize; i += sizeof(__m512i), key += 16) {
    PrefetchNextPage(page + i);
    __m512i words = _mm512_loadu_si512(page + i);
    if constexpr (kCopy) {
      asm("" : "+v"(words));
      _mm512_storeu_si512(to + i, words);
    }
    const __m512i third = _mm512_load_si512(key + 32);
    any |= reinterpret_cast<Lanes8>(words);
    a += Products(words, first);
    b += Products(words, second);
    c += Products(words, third);
    first = second;
    second = third;
  }
  return {{Total(a), Total(b), Total(c)},
          any[0] | any[1] | any[2] | any[3] | any[4] | any[5] | any[6] | any[7]};
}

template <bool kCopy>
Sums Nh(Digester::Instructions instructions, const std::byte* page, const uint32_t* key,
        std::byte* to) {
  if (instructions == Digester::Instructions::kAvx512) return NhAvx512<kCopy>(page, key, to);
  if (instructions == Digester::Instructions::kAvx2) return NhAvx2<kCopy>(page, key, to);
  if constexpr (kCopy) {
    std::memcpy(to, page, kPageSize);
    asm("" : "+r"(to) : : "memory");
  }
  return NhScalar(kCopy ? to : page, key);
}

}  // namespace

Digester::Instructions Digester::Best() {
  __builtin_cpu_init();  // We may run before any constructor.
  if (__builtin_cpu_supports("avx512f")) return Instructions::kAvx512;
  return __builtin_cpu_supports("avx2") ? Instructions::kAvx2 : Instructions::kScalar;
}

Digester::Digester() {
  static_assert(kRounds == 3 && kShiftWords == 16, "the loops above are written for these");
  if (const absl::Status filled = FillRandomly(&key_, sizeof key_, "paging"); !filled.ok())
    Die(filled);
  for (auto& factors : key_.factors) {
    for (uint64_t& factor : factors) factor &= kPrime;
  }
}

std::optional<Digest> Digester::Of(const std::byte* page, Instructions instructions,
                                   std::byte* copy) const {
  const Sums sums = copy == nullptr ? Nh<false>(instructions, page, key_.nh.data(), nullptr)
                                    : Nh<true>(instructions, page, key_.nh.data(), copy);
  if (sums.any_bits == 0) return std::nullopt;
  Digest digest;
  for (size_t half = 0; half < digest.size(); ++half) {
    __uint128_t total = 0;
    for (size_t round = 0; round < kRounds; ++round) {
      const uint64_t sum = sums.rounds[round];
      total += __uint128_t{key_.factors[half][2 * round]} * (sum >> 32);
      total += __uint128_t{key_.factors[half][2 * round + 1]} * (sum & UINT32_MAX);
    }
    digest[half] = static_cast<uint64_t>((total & kPrime) + (total >> 61)) % kPrime;
  }
  return digest;
}

}  // namespace farmem
