// How the two ends of a connection show that they know a secret, with HMAC-SHA-256. Nothing here
// allocates.
#pragma once

#include <initializer_list>
#include <span>
#include <string_view>

#include "transport/wire/protocol.h"

namespace farmem::wire {

Nonce RandomNonce();

// The secret of a tenant's owners. That of anonymous ones comes from the empty token.
Secret SecretOf(std::string_view token);

Proof Hmac(const Secret& key, std::initializer_list<std::span<const std::byte>> message);

// Takes the same time wherever they differ.
bool Matches(const Proof& a, const Proof& b);

// The handshake's messages so far. Each side has chosen a nonce, so no proof is good twice.
struct Transcript {
  Nonce challenge{};
  Hello hello;

  Proof ProveHello(const Secret& secret) const;
  // A refusal is signed with zeros, which shows only that the hello arrived undamaged.
  Proof ProveWelcome(const Secret& secret, const Welcome& welcome) const;

  // The secret of the client that this hello makes.
  Secret NewSecret(const Secret& secret) const;
  // What the request for a queue pair must show.
  Nonce Invitation(const Secret& secret) const;
};

}  // namespace farmem::wire
