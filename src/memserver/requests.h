// The conversations that can follow a hello. Each lasts until the client hangs up, which gives
// kOk, or breaks the rules, which gives the reason.
#pragma once

#include "memserver/clients.h"
#include "memserver/door.h"
#include "memserver/hatch.h"
#include "memserver/pace.h"
#include "memserver/plugins.h"
#include "memserver/socket_peer.h"

namespace farmem::memserver {

// What the conversations of all clients share.
struct Commons {
  SlabTable& table;
  Clients& clients;
  const Plugins& plugins;
  Ration& offloads;
  Ration& workers;
};

// Takes hurries, knocks and the goodbye.
wire::Verdict ServeAnchor(int socket, Hatch& hatch, Clients& clients, Client& client);

// Takes knocks.
wire::Verdict ServeDoorway(int socket, Hatch& hatch);

// Hands out and takes back slabs, gathers, folds, and answers probes.
wire::Verdict ServeControl(SocketPeer& peer, const Commons& commons, Client& client, Pace& pace);

// Reads and writes pages.
wire::Verdict ServeQueue(Peer& peer, const Holder& holder, Pace& pace);

// Grants bandwidth for one-sided requests.
wire::Verdict ServePacer(SocketPeer& peer, Pace& pace);

// Answers the hello, and keeps a queue pair for as long as the socket stays open and silent.
absl::StatusOr<wire::Verdict> ServeRdmaQueue(const Arrival& arrival, wire::Welcome welcome,
                                             Client& client, Pace& pace, Duration handshake);

}  // namespace farmem::memserver
