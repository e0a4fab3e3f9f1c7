#include "runtime/pager/apply_hint.h"

namespace farmem {
namespace {

void AskForRange(Pager& pager, PageRange range, Hint::Kind kind) FARMEM_LOCKED {
  const Chunk* const first = pager.ledger().table().Next(range);
  const bool fill_zeros = kind == Hint::Kind::kPopulate;
  if (!fill_zeros) {
    if (first == nullptr) return;
    range.first = std::max(range.first, first->first());
  }
  const size_t share =
      pager.ledger().budget().share(first == nullptr ? SectionId::kDefault : first->section());
  const size_t pages = std::min({range.pages(), share / 2, size_t{INT32_MAX}});
  const bool stays_clean = kind == Hint::Kind::kPrefetchToRead ||
                           (kind != Hint::Kind::kPrefetchToWrite && pager.protection().pays());
  pager.Ask({.pages = {range.first, 1, static_cast<uint32_t>(pages), std::nullopt, fill_zeros},
             .protect = pages < kChunkPages && stays_clean,
             .hinted = true});
}

void EvictRange(Pager& pager, PageRange range) FARMEM_LOCKED {
  pager.staging().Drop(range);
  auto& requests = pager.requests();
  for (size_t i = requests.size(); i-- > 0;) {
    if (!range.Contains(requests[i].pages.first)) continue;
    requests.Erase(&requests[i]);
    pager.Wake(Role::kFaultThread);
  }
  for (Chunk& chunk : pager.ledger().table().In(range)) {
    const PageSet pages = chunk.Within(range);
    // Those that are on their way in leave once they have arrived.
    chunk.AddRequest(Chunk::Request::kEvict,
                     pages & (chunk.resident() | chunk.busy() | chunk.requested()));
    pager.ledger().replacement(chunk.section()).OnDiscard(chunk, pages & chunk.resident());
    pager.QueueIfRequested(chunk);
  }
}

void FlushRange(Pager& pager, PageRange range) FARMEM_LOCKED {
  for (Chunk& chunk : pager.ledger().table().In(range)) {
    // Patches reach the store only as part of their page.
    const PageSet patched = chunk.Within(range) & chunk.patched();
    for (auto run = patched.NextRun(0); !run.empty(); run = patched.NextRun(run.end))
      AskForRange(pager, run.In(chunk.first()), Hint::Kind::kPrefetch);
    // A busy page may be mapped, and written to, before the ledger knows.
    const PageSet unsure = (chunk.resident() | chunk.busy()) - chunk.clean();
    chunk.AddRequest(Chunk::Request::kFlush, (chunk.Within(range) & unsure) | patched);
    pager.QueueIfRequested(chunk);
  }
}

}  // namespace

void ApplyHint(Pager& pager, const Hint& hint) {
  if (hint.kind <= Hint::Kind::kPopulate) AskForRange(pager, hint.range(), hint.kind);
  if (hint.kind == Hint::Kind::kEvict) EvictRange(pager, hint.range());
  if (hint.kind == Hint::Kind::kFlush) FlushRange(pager, hint.range());
}

}  // namespace farmem
