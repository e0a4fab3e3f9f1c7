// What a forked child is told: its share of each session, and the table of slabs.
#pragma once

#include <string>
#include <vector>

#include "transport/cluster/slab_table.h"

namespace farmem::cluster {

struct SessionShare {
  uint8_t slot;  // Of the session.
  bool retired;
  std::string ticket;
};

struct SlabShare {
  struct Copy {
    uint8_t slot;  // Of its session.
    SlabId id;
    SlabPageSet missing;
  };
  SlabId id{};
  SlabPageSet written;
  std::vector<Copy> copies;
};

// A ticket is its sessions, followed by any number of slabs.
std::string EncodeSessions(std::span<const SessionShare> sessions);
void AppendSlab(const SlabShare& slab, std::string& ticket);

// These take from the front of `ticket`, and return false if it is damaged.
bool DecodeSessions(std::string_view& ticket, std::vector<SessionShare>& sessions);
bool DecodeSlab(std::string_view& ticket, SlabShare& slab);

}  // namespace farmem::cluster
