// SHA-256 is OpenSSL's, from its static archive under private names, without the rest of it.
#include "transport/wire/proof.h"

#include <openssl/sha.h>

#include <cerrno>
#include <cstring>

#include "base/log.h"

// NOLINTBEGIN(readability-identifier-naming)
extern "C" {
int farmem_SHA256_Init(SHA256_CTX* context);
int farmem_SHA256_Update(SHA256_CTX* context, const void* bytes, size_t count);
int farmem_SHA256_Final(unsigned char* digest, SHA256_CTX* context);

// What those use. Naming the first makes the linker take ours, from crypt/gcm.cc, and leave out
// OpenSSL's, which comes with a constructor.
extern unsigned farmem_OPENSSL_ia32cap_P[10];  // NOLINT(modernize-avoid-c-arrays)
[[gnu::used]] const unsigned* const farmem_sha256_needs = farmem_OPENSSL_ia32cap_P;
[[gnu::weak]] void farmem_OPENSSL_cleanse(void* bytes, size_t count) {
  explicit_bzero(bytes, count);
}
[[gnu::weak]] void* farmem_memcpy(void* to, const void* from, size_t count) {
  return std::memcpy(to, from, count);
}
[[gnu::weak]] void* farmem_memset(void* to, int value, size_t count) {
  return std::memset(to, value, count);
}
[[gnu::weak]] void farmem___stack_chk_fail() { std::abort(); }
}
// NOLINTEND(readability-identifier-naming)

#include "base/random.h"

namespace farmem::wire {
namespace {

using Parts = std::initializer_list<std::span<const std::byte>>;

template <typename T>
std::span<const std::byte> Image(const T& value, size_t bytes = sizeof(T)) {
  return {reinterpret_cast<const std::byte*>(&value), bytes};
}

Proof Sha256(std::span<const std::byte> first, Parts rest) {
  SHA256_CTX context{};
  farmem_SHA256_Init(&context);
  farmem_SHA256_Update(&context, first.data(), first.size());
  for (const auto part : rest) farmem_SHA256_Update(&context, part.data(), part.size());
  Proof digest{};
  farmem_SHA256_Final(digest.data(), &context);
  return digest;
}

Proof HashWithPad(const Secret& key, uint8_t pad, Parts message) {
  std::array<uint8_t, SHA256_CBLOCK> block{};
  std::ranges::copy(key, block.begin());
  for (uint8_t& byte : block) byte ^= pad;
  return Sha256(Image(block), message);
}

}  // namespace

Nonce RandomNonce() {
  Nonce nonce;
  if (const absl::Status filled = FillRandomly(nonce.data(), nonce.size(), "a token"); !filled.ok())
    Die(filled);
  return nonce;
}

Secret SecretOf(std::string_view token) { return Sha256(std::as_bytes(std::span(token)), {}); }

Proof Hmac(const Secret& key, Parts message) {
  return HashWithPad(key, 0x5c, {Image(HashWithPad(key, 0x36, message))});
}

bool Matches(const Proof& a, const Proof& b) {
  volatile int difference = 0;
  for (size_t i = 0; i < a.size(); ++i) difference = difference | (a[i] ^ b[i]);
  return difference == 0;
}

Proof Transcript::ProveHello(const Secret& secret) const {
  return Hmac(secret, {Image('H'), Image(challenge), Image(hello, offsetof(Hello, proof))});
}

Proof Transcript::ProveWelcome(const Secret& secret, const Welcome& welcome) const {
  return Hmac(
      welcome.verdict == Verdict::kOk ? secret : Secret{},
      {Image('W'), Image(challenge), Image(hello), Image(welcome, offsetof(Welcome, proof))});
}

Secret Transcript::NewSecret(const Secret& secret) const {
  return Hmac(secret, {Image('S'), Image(challenge), Image(hello)});
}

Nonce Transcript::Invitation(const Secret& secret) const {
  Nonce invitation;
  std::copy_n(Hmac(secret, {Image('I'), Image(challenge), Image(hello)}).begin(), invitation.size(),
              invitation.begin());
  return invitation;
}

}  // namespace farmem::wire
