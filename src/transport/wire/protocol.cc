#include "transport/wire/protocol.h"

#include "transport/functions.h"

namespace farmem::wire {

bool IsValid(const Hello& hello) {
  const bool has_lane = hello.role >= Role::kPacer && hello.role <= Role::kTwoSided;
  const auto last_lane = static_cast<uint16_t>(has_lane ? Lane::kWriteBack : Lane{});
  return hello.role >= Role::kOwner && hello.role <= Role::kHandover && hello.lane <= last_lane &&
         hello.tenant.back() == 0;
}

bool IsValid(const Header& request, Role role) {
  if (request.verdict != Verdict::kOk) return false;
  const bool is_control = role == Role::kControl;
  const auto counts = [&](size_t least, size_t most) {
    return request.count >= least && request.count <= most;
  };
  switch (request.op) {
    case Op::kAllocate:
    case Op::kProbe:
      return is_control && request.count == 0;
    case Op::kFree:
    case Op::kMap:
      return is_control && request.count == 1;
    case Op::kDisown:
      return is_control && request.count == sizeof(Nonce) / sizeof(SlabId);
    case Op::kThaw:
    case Op::kGrant:
      return is_control && counts(1, kMaxBatch);
    case Op::kGather:
    case Op::kFold:
      return is_control && counts(0, kMaxStripes);
    case Op::kRead:
    case Op::kWrite:
      return !is_control && counts(1, role == Role::kPacer ? kMaxAsk : kMaxBatch);
  }
  return false;
}

bool IsValid(const Extent& extent) {
  return extent.pages >= 1 && extent.pages <= kChunkPages &&
         extent.first_page <= kSlabPages - extent.pages;
}

bool IsValid(const Task& task) {
  return task.state_bytes <= kLargestFunctionPart && task.name.back() == 0;
}

const char* Explain(Verdict verdict) {
  switch (verdict) {
    case Verdict::kOk:
      return "no error";
    case Verdict::kWrongVersion:
      return "the protocol versions differ: install the same farmem release on both sides";
    case Verdict::kUnknownClient:
      return "the server does not know this process: it was restarted, or was cut off for longer "
             "than its lease";
    case Verdict::kBusy:
      return "the server is at its limit of connections, clients or offloads: stop some clients, "
             "or use another server";
    case Verdict::kFull:
    case Verdict::kRoomSoon:
      return "the server is full: give memserver a larger --capacity, or raise --local";
    case Verdict::kNotHeld:
      return "a request named a slab that the client does not hold";
    case Verdict::kShared:
      return "a write named a slab that was inherited, and is still shared";
    case Verdict::kMalformed:
      return "a message was malformed";
    case Verdict::kNoRdma:
      return "the server offers no RDMA at this address: start memserver with --listen "
             "rdma://ADDRESS on the address of an RDMA device, or use tcp://";
    case Verdict::kCannotLock:
      return "the server cannot lock more memory: start memserver with ulimit -l unlimited";
    case Verdict::kNoFunction:
      return "the server has no function of that name and those sizes: load it with memserver "
             "--plugin";
    case Verdict::kFunctionFailed:
      return "the function crashed or ran too long in the server: see the server's log";
    case Verdict::kUnknownTenant:
      return "unknown tenant: check --tenant against the server's configuration";
    case Verdict::kWrongToken:
      return "wrong token: check --token-file against the server's configuration";
    case Verdict::kNeedsTenant:
      return "the server serves only its tenants: give --tenant and --token-file";
    case Verdict::kOverQuota:
      return "the tenant's quota is full: raise it in the server's configuration, or raise --local";
    case Verdict::kDraining:
      return "the server is draining, and takes no new clients: use another";
    case Verdict::kOldEpoch:
      return "a connection was replaced while it was being made";
  }
  return "the server gave an unknown reason";
}

}  // namespace farmem::wire
