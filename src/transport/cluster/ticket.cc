#include "transport/cluster/ticket.h"

#include <cstring>

#include "transport/cluster/thresholds.h"

namespace farmem::cluster {
namespace {

static_assert(kMaxSessions - 1 <= UINT8_MAX);

template <typename T>
void Put(T value, std::string& ticket) {
  ticket.append(reinterpret_cast<const char*>(&value), sizeof value);
}

template <typename T>
bool Take(std::string_view& ticket, T& value) {
  if (ticket.size() < sizeof value) return false;
  std::memcpy(&value, ticket.data(), sizeof value);
  ticket.remove_prefix(sizeof value);
  return true;
}

// Nearly all words equal the one before, so a mask names the others.
void PutBits(const SlabPageSet& bits, std::string& ticket) {
  uint64_t changes = 0;
  for (size_t w = 0; w < SlabPageSet::kWords; ++w) {
    if (bits.words()[w] != (w == 0 ? 0 : bits.words()[w - 1])) changes |= uint64_t{1} << w;
  }
  Put(changes, ticket);
  for (; changes != 0; changes &= changes - 1) {
    Put(bits.words()[static_cast<size_t>(std::countr_zero(changes))], ticket);
  }
}

bool TakeBits(std::string_view& ticket, SlabPageSet& bits) {
  static_assert(SlabPageSet::kWords == 64);
  uint64_t changes = 0;
  uint64_t word = 0;
  if (!Take(ticket, changes)) return false;
  for (size_t w = 0; w < SlabPageSet::kWords; ++w) {
    if ((changes >> w & 1) != 0 && !Take(ticket, word)) return false;
    bits.words()[w] = word;
  }
  return true;
}

}  // namespace

std::string EncodeSessions(std::span<const SessionShare> sessions) {
  std::string ticket;
  Put(sessions.size(), ticket);
  for (const SessionShare& session : sessions) {
    Put(session.slot, ticket);
    Put(session.retired, ticket);
    Put(session.ticket.size(), ticket);
    ticket += session.ticket;
  }
  return ticket;
}

void AppendSlab(const SlabShare& slab, std::string& ticket) {
  Put(slab.id, ticket);
  PutBits(slab.written, ticket);
  Put(static_cast<uint8_t>(slab.copies.size()), ticket);
  for (const SlabShare::Copy& copy : slab.copies) {
    Put(copy.slot, ticket);
    Put(copy.id, ticket);
    PutBits(copy.missing, ticket);
  }
}

bool DecodeSessions(std::string_view& ticket, std::vector<SessionShare>& sessions) {
  size_t count = 0;
  if (!Take(ticket, count) || count > kMaxSessions) return false;
  sessions.resize(count);
  int previous = -1;
  for (SessionShare& session : sessions) {
    uint8_t retired = 0;
    size_t bytes = 0;
    if (!Take(ticket, session.slot) || std::exchange(previous, session.slot) >= session.slot ||
        !Take(ticket, retired) || !Take(ticket, bytes) || bytes > ticket.size()) {
      return false;
    }
    session.retired = retired != 0;
    session.ticket = ticket.substr(0, bytes);
    ticket.remove_prefix(bytes);
  }
  return true;
}

bool DecodeSlab(std::string_view& ticket, SlabShare& slab) {
  uint8_t count = 0;
  if (!Take(ticket, slab.id) || slab.id >= SlabId{kMaxSlabs} || !TakeBits(ticket, slab.written) ||
      !Take(ticket, count) || count > kMaxCopies) {
    return false;
  }
  slab.copies.resize(count);
  return std::ranges::all_of(slab.copies, [&](SlabShare::Copy& copy) {
    return Take(ticket, copy.slot) && Take(ticket, copy.id) && TakeBits(ticket, copy.missing);
  });
}

}  // namespace farmem::cluster
