#include <vector>

#include "memserver/requests.h"
#include "transport/wire/socket.h"

namespace farmem::memserver {
namespace {

using wire::Verdict;

// Adds each extent's memory to `pieces`, and its slab to `in_use`.
Verdict Locate(const Holder& holder, wire::Op op, std::span<const wire::Extent> extents,
               Pieces& pieces, std::vector<HeldSlab>& in_use) {
  for (const wire::Extent& extent : extents) {
    if (!IsValid(extent)) return Verdict::kMalformed;
    if (in_use.empty() || in_use.back().id != extent.slab) {
      in_use.push_back({extent.slab, holder.Find(extent.slab)});
    }
    const Slab* slab = in_use.back().slab.get();
    if (slab == nullptr || slab->memory() == nullptr) return Verdict::kNotHeld;
    if (op == wire::Op::kWrite && !holder.MayWrite(*slab)) return Verdict::kShared;
    pieces.Append(slab->memory() + extent.first_page * kPageSize, extent.pages * kPageSize);
  }
  return Verdict::kOk;
}

}  // namespace

Verdict ServeQueue(Peer& peer, const Holder& holder, Throttle& throttle) {
  std::array<wire::Extent, wire::kMaxBatch> space;
  std::vector<HeldSlab> in_use;
  Pieces pieces;
  for (wire::Header header; peer.Read(wire::AsBytes(header)); in_use.clear()) {
    if (!IsValid(header, wire::Role::kQueue)) return Verdict::kMalformed;
    const Clock::time_point received = Clock::now();
    const auto extents = std::span(space).first(header.count);
    if (!peer.Read(std::as_writable_bytes(extents))) break;

    const bool is_read = header.op == wire::Op::kRead;
    if (is_read) pieces.Append(&header, sizeof header);
    // The whole batch is checked before a byte of it moves.
    header.verdict = Locate(holder, header.op, extents, pieces, in_use);
    if (header.verdict != Verdict::kOk) {
      Pieces refusal;
      refusal.Append(&header, sizeof header);
      peer.Write(refusal);
      return header.verdict;
    }
    const Direction direction = is_read ? Direction::kRead : Direction::kWrite;
    if (!throttle.Move(peer, direction, pieces)) break;
    size_t pages = 0;
    for (const wire::Extent& extent : extents) pages += extent.pages;
    throttle.Count(direction, pages * kPageSize, received);
    if (is_read) continue;
    in_use.clear();  // Or a slab that is freed after the reply would linger.
    pieces.Append(&header, sizeof header);
    if (!peer.Write(pieces)) break;
  }
  return Verdict::kOk;
}

Verdict ServePacer(SocketPeer& peer, Throttle& throttle) {
  for (wire::Header ask; peer.Read(wire::AsBytes(ask));) {
    if (!IsValid(ask, wire::Role::kPacer)) return Verdict::kMalformed;
    const Direction direction = ask.op == wire::Op::kRead ? Direction::kRead : Direction::kWrite;
    for (wire::Header grant = ask; ask.count > 0; ask.count -= grant.count) {
      grant.count =
          static_cast<uint32_t>(throttle.AwaitTurn(direction, ask.count * kPageSize) / kPageSize);
      if (grant.count == 0 || wire::Send(peer.socket(), wire::AsBytes(grant), kForever) != 0) {
        return Verdict::kOk;
      }
    }
  }
  return Verdict::kOk;
}

}  // namespace farmem::memserver
