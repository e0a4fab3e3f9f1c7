#include "simulator/simulator.h"

#include <set>
#include <utility>

#include "base/log.h"
#include "prefetch/tape/player.h"
#include "runtime/budget/budget.h"
#include "runtime/pages/page_table.h"
#include "runtime/policy/fetch_size.h"
#include "runtime/policy/refault_distances.h"
#include "runtime/policy/replacement.h"

namespace farmem {
namespace {

constexpr PageNo kFirstBase(uint64_t{1} << 24);
constexpr size_t kChunksBetweenAllocations = 64;

}  // namespace

// The pages and the clock. The table holds each page at its index, so that a sparse tape needs no
// more address space than a dense one. This stands between the two kinds of address.
class Simulator::Model final : public Residency, ReplacementPolicy::Cache, Forecast {
 public:
  explicit Model(const Simulator& simulator)
      : simulator_(simulator), pages_(simulator.chunks_.size() * kChunkPages) {
    if (!table_.Cover(PageRange::Of(PageNo(0), pages_.size())))
      DieWith("there is no address space to simulate the tape; raise ulimit -v");
    budget_.SetLimit(simulator.local_pages_);
  }

  PageSet Missing(PageNo chunk, const PageSet& pages) const override {
    const std::optional<uint32_t> first = simulator_.IndexOf(chunk);
    return first ? pages - table_.Peek(PageNo(*first))->resident() : PageSet();
  }

  void Touch(PrefetchPolicy& policy, const Step& step, PageNo number, uint32_t index) {
    Page& page = pages_[index];
    Chunk& chunk = table_.Use(PageNo(index));
    const size_t i = index % kChunkPages;
    const bool local = chunk.resident()[i];
    const bool missed = std::exchange(page.touched, true) && !local;
    now_ += kTouchMicros;
    if (local) CountUse(page);
    if (local && !page.marker && page.arrives <= now_) return;

    costs_.SetPressure(replacement_.pressure());
    const Access access{
        .kind = local ? Access::Kind::kHit : Access::Kind::kMiss,
        .page = number,
        .thread = step.thread,
        .dense = missed && FetchSizePolicy::IsDense(chunk, replacement_.now(), costs_),
        .far = chunk.far(),
        .costs = costs_};
    now_ += kFaultMicros;
    list_.Clear();
    forecast_ = policy.forecast();
    wanted_ = PageNo(index);
    if (local || missed) {
      policy.OnAccess(access, list_);
    } else {
      FillZeros(step);
      policy.OnFirstTouch(access, step.pages, list_);
    }
    if (!missed) Unmark(index);
    for (Prefetch rest = list_.used(); rest.count > 0;) {
      Chunk* const used = ChunkAt(rest.first);
      const PageSet pages = rest.TakeChunk();
      if (used != nullptr) replacement_.OnPassed(*used, pages & Evictable(*used));
    }
    PageSet window = PageSet::Only(i);
    for (const Prefetch& request : list_.requests()) {
      if (missed && request.IsWindowFor(number)) {
        window |= Prefetch(request).TakeChunk();
      } else {
        Fetch(request);
      }
    }

    result_.misses += missed ? 1 : 0;
    if (missed && !chunk.resident()[i]) {
      window = (window & chunk.far()) | PageSet::Only(i);
      const size_t others = window.count() - 1;
      Admit(chunk, window,
            now_ + kLatencyMicros + kSinglePageMicros +
                static_cast<double>(others) * kChunkPageMicros,
            costs_.PageOfMiss(window.count()));
      window.ForEach([&](size_t j) { PagesOf(chunk)[j].unused = j != i; });
      result_.prefetched += others;
    } else if (missed) {  // It comes with a request, such as for its whole chunk.
      --result_.prefetched;
      page.unused = false;
      Unmark(index);
    }
    now_ = std::max(now_, page.arrives);
  }

  Result Finish() {
    result_.seconds = now_ / 1e6;
    result_.curve = refaults_.histogram().Curve(simulator_.local_pages_, result_.fetched());
    return result_;
  }

 private:
  struct Page {
    double arrives = 0;
    float transit = 0;  // From its request to its arrival.
    bool touched = false;
    bool unused = false;  // Prefetched, and not yet touched.
    bool marker = false;
    bool in_frame = false;
  };

  void Freeze(absl::FunctionRef<void()> step) override { step(); }
  Chunk* Find(PageNo chunk) override { return table_.Find(chunk); }
  PageSet Evictable(const Chunk& chunk) override {
    return chunk.resident() - chunk.busy() - chunk.Within(PageRange::Of(wanted_, 1));
  }

  PageNo AddressOf(PageNo chunk) const { return simulator_.chunks_[chunk.number() / kChunkPages]; }
  bool RanksVictims() const override { return forecast_ != nullptr && forecast_->RanksVictims(); }
  uint64_t Rank(PageNo chunk) const override { return forecast_->Rank(AddressOf(chunk)); }
  PageSet Needed(PageNo chunk) const override { return forecast_->Needed(AddressOf(chunk)); }
  void OnVictim(PageNo chunk, uint64_t rank) override {
    forecast_->OnVictim(AddressOf(chunk), rank);
  }

  Chunk* ChunkAt(PageNo address) {
    const std::optional<uint32_t> index = simulator_.IndexOf(address);
    return index ? &table_.Use(PageNo(*index)) : nullptr;
  }
  std::span<Page> PagesOf(const Chunk& chunk) {
    return std::span(pages_).subspan(chunk.first().number(), kChunkPages);
  }

  void CountUse(Page& page) {
    if (!std::exchange(page.unused, false)) return;
    ++result_.used;
    result_.late += page.arrives > now_ ? 1 : 0;
    result_.lead_seconds += (now_ - page.arrives + page.transit) / 1e6;
  }

  // A frame is mapped all at once.
  void Unmark(uint32_t index) {
    if (pages_[index].marker && pages_[index].in_frame) {
      for (Page& page : PagesOf(table_.Use(PageNo(index)))) page.marker &= !page.in_frame;
    }
    pages_[index].marker = false;
  }

  // The tape says how many pages the recording filled.
  void FillZeros(const Step& step) {
    for (Prefetch rest{step.first, 1, step.pages, std::nullopt}; rest.count > 0;) {
      Chunk& chunk = *ChunkAt(rest.first);
      Admit(chunk, rest.TakeChunk() - chunk.resident() - chunk.stored(), now_,
            costs_.PageOfMiss(step.pages));
    }
  }

  void Fetch(Prefetch rest) {
    constexpr size_t kAnyLine = 0;
    const bool takes_chunks = FetchSizePolicy::TakesChunks(simulator_.local_pages_, kAnyLine);
    while (rest.count > 0) {
      const size_t step = FetchSizePolicy::StepOf(rest, takes_chunks);
      const PageRange run = PageRange::Of(rest.first, step);
      if (Chunk* const chunk = ChunkAt(rest.first)) {
        FetchRun(*chunk, PageSet::Within(rest.first.chunk_start(), run),
                 rest.marker && run.Contains(*rest.marker), rest.certain);
      }
      rest.first = rest.page(step);
      rest.count -= static_cast<uint32_t>(step);
    }
  }

  void FetchRun(Chunk& chunk, const PageSet& run, bool marker, bool certain) {
    const bool in_frame = run.count() > 1;
    const ChunkTraits plain{PageSet::All(), PageSet::All(), PageSet::All()};
    const PageSet pages = in_frame ? FetchSizePolicy::PagesForRun(chunk, plain, run, certain, true)
                                   : (certain ? run : run & chunk.stored()) - chunk.resident();
    const PageSet fresh = pages - chunk.resident();
    const PageSet far = fresh & chunk.stored();
    if (!far.empty()) {
      link_free_ =
          std::max(link_free_, now_) +
          (in_frame ? static_cast<double>(far.count()) * kChunkPageMicros : kSinglePageMicros);
    }
    Admit(chunk, pages, far.empty() ? now_ : link_free_ + kLatencyMicros,
          in_frame ? costs_.bulk_page() : costs_.single_page());
    result_.prefetched += far.count();
    fresh.ForEach([&](size_t i) {
      Page& page = PagesOf(chunk)[i];
      page.unused = far[i];
      page.marker = marker;
      page.in_frame = in_frame;
    });
  }

  void Admit(Chunk& chunk, const PageSet& pages, double arrives, float cost) {
    if (pages.empty()) return;
    const PageSet fresh = pages - chunk.resident();
    chunk.Claim(pages);
    if (pages.count() > kLongestWindow) budget_.NoteWholeChunk(SectionId::kDefault);
    for (bool begun = false; budget_.NeedsEviction(SectionId::kDefault, begun) && Evict();)
      begun = true;
    budget_.OnArrival(SectionId::kDefault, pages.count());
    refaults_.OnArrival(chunk.first(), fresh, chunk.stored(), simulator_.local_pages_);
    chunk.Arrive(pages, pages.full() ? Chunk::Mapping::kHuge : Chunk::Mapping::kSmall);
    replacement_.OnArrival(chunk, fresh, simulator_.local_pages_, cost);
    fresh.ForEach([&](size_t i) {
      Page& page = PagesOf(chunk)[i];
      page = {arrives, static_cast<float>(arrives - now_), page.touched};
    });
  }

  // Pages that have never been touched are zeros, and are not stored.
  bool Evict() {
    std::optional<ReplacementPolicy::Victims> victims;
    if (RanksVictims()) victims = replacement_.ChooseByRank(*this, *this);
    if (!victims) victims = replacement_.Choose(*this, costs_);
    if (!victims || victims->pages.empty()) return victims.has_value();
    Chunk& chunk = table_.Use(victims->chunk);
    chunk.BeginExtraction(victims->pages);
    chunk.EndExtraction(victims->pages);
    victims->pages.ForEach([&](size_t i) {
      if (PagesOf(chunk)[i].touched) chunk.SetLocation(i, TierId::kStore, {});
    });
    chunk.Depart(victims->pages);
    refaults_.OnDeparture(chunk.first(), victims->pages);
    replacement_.OnDeparture(chunk, victims->pages);
    replacement_.OnProgress();
    return true;
  }

  const Simulator& simulator_;
  PageTable table_;
  Budget budget_{table_.usage()};
  ReplacementPolicy replacement_;
  RefaultDistances refaults_;
  CostModel costs_{CostModel::Micros(kLatencyMicros + kSinglePageMicros),
                   CostModel::Micros(kChunkPageMicros)};
  std::vector<Page> pages_;
  double now_ = 0;  // Microseconds.
  double link_free_ = 0;
  Result result_;

  // Of the fault in hand.
  Forecast* forecast_ = nullptr;
  PageNo wanted_;
  PrefetchList list_;
};

absl::StatusOr<Simulator> Simulator::Make(Tape tape, size_t local_pages) {
  FARMEM_CHECK(local_pages >= 2 * kChunkPages);
  Simulator simulator(std::move(tape), local_pages);
  FARMEM_RETURN_IF_ERROR(simulator.Unroll(simulator.PlaceAllocations()));
  return simulator;
}

// Each lies as it did within its chunks when it was recorded. They are renamed, since those that
// the tape does not mention are not made.
std::vector<PageNo> Simulator::PlaceAllocations() {
  std::vector<std::optional<int32_t>> chunk_starts(tape_.names.size());
  for (const Tape::Track& track : tape_.tracks) {
    for (const Tape::Entry& entry : track) {
      // The writer's own dense entries start at multiples of a chunk, wherever the chunks were.
      if (entry.dense() && entry.offset % int32_t{kChunkPages} != 0)
        chunk_starts[entry.name] = entry.offset;
    }
  }
  std::vector<PageNo> bases;
  std::map<uint64_t, uint32_t> made;
  PageNo next = kFirstBase;
  for (size_t i = 0; i < tape_.names.size(); ++i) {
    const uint64_t bytes = std::max<uint64_t>(tape_.names[i].bytes, Allocations::kSmallest);
    tape_.names[i] = {bytes, made[bytes]++};
    bases.push_back(next + static_cast<uint32_t>(-chunk_starts[i].value_or(0)) % kChunkPages);
    allocations_.Add(bases.back(), bytes);
    next = next + (bytes / kChunkSize + kChunksBetweenAllocations) * kChunkPages;
  }
  return bases;
}

absl::Status Simulator::Unroll(const std::vector<PageNo>& bases) {
  std::set<PageNo> chunks;
  std::vector<uint32_t> running(tape_.tracks.size());
  for (uint32_t track = 0; track < running.size(); ++track) running[track] = track;
  for (size_t i = 0; !running.empty(); ++i) {
    std::erase_if(running, [&](uint32_t track) { return i == tape_.tracks[track].size(); });
    for (const uint32_t track : running) {
      const Tape::Track& entries = tape_.tracks[track];
      const Tape::Entry& entry = entries[i];
      const PageNo base = bases[entry.name];
      const size_t size = RoundUp(tape_.names[entry.name].bytes, kPageSize) / kPageSize;
      const PageRange range =
          PageRange::Of(base + entry.offset, entry.pages).Intersect(PageRange::Of(base, size));
      if (range.empty()) continue;
      const bool backward = i > 0 && entries[i - 1].name == entry.name &&
                            entries[i - 1].offset == int64_t{entry.offset} + entry.pages;
      steps_.push_back({range.first, static_cast<uint16_t>(range.pages()), backward, track + 1});
      chunks.insert({range.first.chunk_start(), (range.end + -1).chunk_start()});
      if (chunks.size() > kMostChunks) {
        return absl::OutOfRangeError("it spans more than 256 GiB; record a smaller run");
      }
    }
  }
  chunks_.assign(chunks.begin(), chunks.end());
  return absl::OkStatus();
}

std::optional<uint32_t> Simulator::IndexOf(PageNo page) const {
  const auto chunk = std::ranges::lower_bound(chunks_, page.chunk_start());
  if (chunk == chunks_.end() || *chunk != page.chunk_start()) return std::nullopt;
  return static_cast<size_t>(chunk - chunks_.begin()) * kChunkPages + page.index_in_chunk();
}

template <typename Visit>
void Simulator::ForEachTouch(const Progress& progress, Visit visit) const {
  for (size_t done = 0; done < steps_.size(); ++done) {
    if (progress && done % 256 == 0)
      progress(static_cast<double>(done) / static_cast<double>(steps_.size()));
    const Step& step = steps_[done];
    // A step's chunks are neighbours, so its pages' indices are too.
    const uint32_t first = IndexOf(step.first).value_or(0);
    for (uint32_t n = 0; n < step.pages; ++n) {
      const uint32_t i = step.backward ? step.pages - 1 - n : n;
      visit(step, step.first + i, first + i);
    }
  }
}

Simulator::Result Simulator::Replay(Model& model, PrefetchPolicy& policy,
                                    const Progress& progress) const {
  ForEachTouch(progress, [&](const Step& step, PageNo page, uint32_t index) {
    model.Touch(policy, step, page, index);
  });
  return model.Finish();
}

Simulator::Result Simulator::Run(PrefetchPolicy& policy, const Progress& progress) const {
  Model model(*this);
  return Replay(model, policy, progress);
}

Simulator::Result Simulator::RunTape(const Progress& progress) const {
  Model model(*this);
  TapePlayer player(tape_, allocations_, model, local_pages_, *MakePolicy("auto", local_pages_));
  return Replay(model, player, progress);
}

// Keeping a page from one touch to its next takes a frame for that interval, and one frame serves
// the page being touched. Giving each interval, as it ends, the frame that fell free last before it
// began keeps as many as Belady's rule does, and needs no table of the future.
uint64_t Simulator::FewestFetches(const Progress& progress) const {
  std::vector<uint64_t> last_touch(chunks_.size() * kChunkPages);
  std::set<uint64_t> taken_until;
  uint64_t now = 0;
  uint64_t fetches = 0;
  ForEachTouch(progress, [&](const Step&, PageNo, uint32_t index) {
    const uint64_t since = std::exchange(last_touch[index], ++now);
    if (since == 0 || since == now - 1) return;
    const auto later = taken_until.upper_bound(since);
    if (later != taken_until.begin()) {
      taken_until.erase(std::prev(later));
    } else if (taken_until.size() == local_pages_ - 1) {
      ++fetches;
      return;
    }
    taken_until.insert(taken_until.end(), now - 1);
  });
  return fetches;
}

}  // namespace farmem
