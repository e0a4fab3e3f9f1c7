// What a program that links the library does: hints, sections, and access below a page.
#include "runtime/pager/apply_hint.h"

#include "runtime/hints/remote.h"
#include "simulation.h"

namespace farmem::simulation {

void Simulation::UseTheApi() {
  const size_t roll = chance_.Below(33);
  if (roll < 20) {
    const auto kind = chance_.Among({Hint::Kind::kPrefetch, Hint::Kind::kPrefetch,
                                     Hint::Kind::kEvict, Hint::Kind::kEvict, Hint::Kind::kFlush});
    const PageRange range = PickRange();
    Trace("hint", range, static_cast<long>(kind));
    pager_->Post(Hint::For(kind, range));
  } else if (roll < 21) {
    const PageRange range = PickRange();
    Trace("read-only", range);
    memory_->SetReadOnly(range, true);
  } else if (roll < 23) {
    ChangeSections();
  } else if (roll < 29) {
    const PageRange range = PickRange();
    Trace("lines", range);
    for (int i = 0; i < 64; ++i) UseLines(range.first + chance_.Below(range.pages()));
  } else if (roll < 30) {
    ChangeBudget();
  } else {
    Gather();
  }
}

void Simulation::ChangeBudget() {
  const size_t pages = setup_.local_pages + chance_.Among<size_t>({0, 0, 100, 6 * kChunkPages});
  Trace("set the budget", kArena, static_cast<long>(pages));
  pager_->SetLimit(pages);
}

void Simulation::ChangeSections() {
  const PageRange range = PickRange();
  if (section_ && chance_.OneIn(3)) {
    Trace("end the section", range);
    return pager_->CloseSection(*std::exchange(section_, std::nullopt));
  }
  if (!section_) {
    size_t bytes = chance_.Among<size_t>({1, 2, 6}) * kMiB;
    // The line cache may have left too little for the largest size.
    if (const Pager::Lock lock(*pager_); bytes > pager_->ledger().budget().SpareBytes(0))
      bytes = 2 * kMiB;
    const SectionSpec spec{"part", bytes, chance_.Among<size_t>({0, 0, 256, 4096, 65536}),
                           chance_.Among({Eviction::kHot, Eviction::kFifo, Eviction::kLoop})};
    section_ = pager_->OpenSection(spec, 0).value();
    may_overdraw_ = true;  // A few pins may fill it, or what it leaves.
  }
  Trace("assign", range);
  pager_->Assign(PageRange::Of(range.first.chunk_start(), 4 * kChunkPages), *section_,
                 SiteId::kUnknown);
}

void Simulation::UseLines(PageNo page) {
  Content& content = model_[page].content;
  Remote remote(*pager_);
  std::array<std::byte, kPageSize> expected;
  const auto poke = [&](uint16_t at, uint8_t bits) {
    Content poked{content.pattern, at, bits};
    model_.Render(poked, expected.data());
    if (!remote.Patch(page.address() + at, 1, &expected[at])) return false;
    content = poked;
    ++tally_.patches;
    return true;
  };
  if (model_[page].lost || model_[page].may_be_zeros) return;
  if (chance_.OneIn(2) && poke(content.poke_at, 0))
    poke(static_cast<uint16_t>(chance_.Below(kPageSize)), 0x55);

  const size_t first = chance_.OneIn(2) ? content.poke_at : chance_.Below(kPageSize);
  const size_t bytes = std::min(1 + chance_.Below(200), kPageSize - first);
  if (chance_.OneIn(2)) remote.FetchLines(store_, page.address() + first, bytes);
  std::array<std::byte, kPageSize> found;
  if (!Remote::ReadCached(ledger_, page.address() + first, bytes, found.data())) return;
  model_.Render(content, expected.data());
  Expect(std::memcmp(found.data(), &expected[first], bytes) == 0, "a line has the wrong bytes");
}

void Simulation::Gather() {
  const PageRange range = PickRange();
  const auto stride = chance_.Among<size_t>({1000, 4096, 9001});
  const size_t bytes = 1 + chance_.Below(100);
  Column column{range.first.address(), stride, (range.bytes() - bytes) / stride + 1};
  Trace("gather", range, static_cast<long>(stride));
  std::vector<Remote::Run> runs;
  std::vector<std::byte> output(column.count * bytes);
  Remote(*pager_).Gather(store_, {&column, 1}, bytes, runs, output.data());
  const std::byte* next = output.data();
  std::array<std::byte, 2 * kPageSize> expected;
  for (const Remote::Run& run : runs) {
    for (size_t i = 0; i < run.count; ++i, column.Skip(1)) {
      if (!run.done) continue;
      const PageNo page(column.first / kPageSize);
      const std::byte* const field = std::exchange(next, next + bytes);
      if (std::ranges::any_of(model_[PageRange::Of(page, 2).Intersect(kArena)],
                              &Page::may_be_zeros))
        continue;
      model_.Render(model_[page].content, expected.data());
      if (page + 1 < kArena.end) model_.Render(model_[page + 1].content, &expected[kPageSize]);
      Expect(std::memcmp(field, &expected[column.first % kPageSize], bytes) == 0,
             "a gather has the wrong bytes");
      ++tally_.gathered;
    }
  }
}

}  // namespace farmem::simulation
