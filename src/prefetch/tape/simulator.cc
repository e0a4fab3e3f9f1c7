#include "prefetch/tape/simulator.h"

#include <set>
#include <utility>

#include "base/bounded_vector.h"
#include "base/log.h"
#include "prefetch/tape/player.h"

namespace farmem {
namespace {

// As in the runtime.
constexpr size_t kPagesForFrame = kChunkPages / 4 + 1;

constexpr PageNo kFirstBase(uint64_t{1} << 24);
constexpr size_t kChunksBetweenAllocations = 64;

}  // namespace

// The pages' states, the order in which they leave, and the clock.
class Simulator::Cache final : public Residency {
 public:
  explicit Cache(const Simulator& simulator)
      : simulator_(simulator),
        pages_(simulator.chunks_.size() * kChunkPages + 1),
        ends_(static_cast<uint32_t>(pages_.size() - 1)),
        local_in_chunk_(simulator.chunks_.size()) {
    pages_[ends_].older = pages_[ends_].newer = ends_;
  }

  PageSet Missing(PageNo chunk, const PageSet& pages) const override {
    PageSet missing;
    if (const std::optional<uint32_t> first = simulator_.IndexOf(chunk)) {
      pages.ForEach([&](size_t i) {
        if (pages_[*first + i].state != kLocal) missing.Add(i);
      });
    }
    return missing;
  }

  void Touch(PrefetchPolicy& policy, const Step& step, PageNo number, uint32_t index) {
    Page& page = pages_[index];
    now_ += kTouchMicros;
    if (page.state == kLocal) CountUse(page);
    if (page.state == kLocal && !page.marker && page.arrives <= now_) return;

    const Access access{page.state == kLocal ? Access::Kind::kHit : Access::Kind::kMiss, number,
                        step.thread};
    now_ += kFaultMicros;
    list_.Clear();
    forecast_ = policy.forecast();
    wanted_ = index;
    if (page.state == kUntouched) {
      FillZeros(step);
      policy.OnFirstTouch(access, step.pages, list_);
    } else {
      policy.OnAccess(access, list_);
    }
    const bool missed = page.state == kFar;
    if (!missed) Unmark(index);
    for (size_t i = 0; i < list_.used().count; ++i) EvictSoon(list_.used().page(i));
    for (const Prefetch& request : list_.requests()) Fetch(request);

    if (missed) {
      ++result_.misses;
      if (page.state == kFar) {
        Admit(index).arrives = now_ + kLatencyMicros + kSinglePageMicros;
      } else {  // It comes with a request, such as for its whole chunk.
        --result_.prefetched;
        page.unused = false;
        Unmark(index);
      }
    }
    now_ = std::max(now_, page.arrives);
  }

  Result Finish() {
    result_.seconds = now_ / 1e6;
    return result_;
  }

 private:
  enum State : uint8_t { kUntouched, kFar, kLocal };
  struct Page {
    double arrives = 0;
    uint32_t older = 0;
    uint32_t newer = 0;
    union {
      float transit = 0;  // While local: from its request to its arrival.
      uint32_t left_at;   // While far: by `evictions_`.
    };
    State state = kUntouched;
    bool unused : 1 = false;  // Prefetched, and not yet touched.
    bool marker : 1 = false;
    bool in_frame : 1 = false;
    bool given_up : 1 = false;  // The policy said that it had been used.
    bool reused : 1 = false;    // It was given up, and soon came back.
  };

  void CountUse(Page& page) {
    if (!page.unused) return;
    page.unused = false;
    ++result_.used;
    result_.late += page.arrives > now_ ? 1 : 0;
    result_.lead_seconds += (now_ - page.arrives + page.transit) / 1e6;
  }

  // A frame is mapped all at once.
  void Unmark(uint32_t index) {
    if (pages_[index].marker && pages_[index].in_frame) {
      for (Page& page : std::span(pages_).subspan(RoundDown(index, kChunkPages), kChunkPages)) {
        if (page.in_frame) page.marker = false;
      }
    }
    pages_[index].marker = false;
  }

  void FillZeros(const Step& step) {
    for (size_t i = 0; i < step.pages; ++i) {
      const std::optional<uint32_t> index = simulator_.IndexOf(step.first + i);
      if (index && pages_[*index].state == kUntouched) Admit(*index);
    }
  }

  void Fetch(const Prefetch& request) {
    for (size_t done = 0, count = 0; done < request.count; done += count) {
      const PageNo first = request.page(done);
      const size_t run = std::min(request.count - done, kChunkPages - first.index_in_chunk());
      count = request.stride == 1 && run >= kPagesForFrame ? run : 1;
      if (const std::optional<uint32_t> index = simulator_.IndexOf(first)) {
        const bool marker = request.marker && PageRange::Of(first, count).Contains(*request.marker);
        FetchRun(*index, count, marker, request.certain);
      }
    }
  }

  void FetchRun(uint32_t first, size_t count, bool marker, bool certain) {
    run_.Truncate(0);
    double far = 0;
    for (uint32_t index = first; index < first + count; ++index) {
      const State state = pages_[index].state;
      far += state == kFar ? 1 : 0;
      if (state == kFar || (certain && state == kUntouched)) run_.Push(index);
    }
    if (far > 0) {
      link_free_ =
          std::max(link_free_, now_) + (count == 1 ? kSinglePageMicros : far * kChunkPageMicros);
    }
    for (const uint32_t index : run_) {
      const bool fetched = pages_[index].state == kFar;
      Page& page = Admit(index);
      page.arrives = far > 0 ? link_free_ + kLatencyMicros : now_;
      page.transit = static_cast<float>(page.arrives - now_);
      page.unused = fetched;
      page.marker = marker;
      page.in_frame = count > 1;
      result_.prefetched += fetched ? 1 : 0;
    }
  }

  Page& Admit(uint32_t index) {
    while (local_ == simulator_.local_pages_) MakeRoom();
    Page& page = pages_[index];
    const bool reused = page.given_up && evictions_ - page.left_at < simulator_.local_pages_ / 2;
    page = {};
    page.state = kLocal;
    page.reused = reused;
    Link(index, pages_[ends_].older);
    ++local_;
    if (local_in_chunk_[index / kChunkPages]++ == 0)
      local_chunks_.insert(static_cast<uint32_t>(index / kChunkPages));
    return page;
  }

  // Spares the page that the fault is for.
  void MakeRoom() {
    if (forecast_ != nullptr && forecast_->RanksVictims() && EvictByRank()) return;
    const uint32_t oldest = pages_[ends_].newer;
    Evict(oldest != wanted_ ? oldest : pages_[oldest].newer);
  }

  // As the reclaimer does it.
  bool EvictByRank() {
    const size_t turns = std::min(local_chunks_.size(), kChunksRanked);
    std::pair<uint64_t, uint32_t> best;
    for (size_t i = 0; i < turns; ++i) {
      const uint32_t chunk = NextInTurn();
      best = std::max(best, {forecast_->Rank(simulator_.chunks_[chunk]), chunk});
    }
    const auto [rank, victim] = best;
    if (!(VictimsIn(victim) & forecast_->Needed(simulator_.chunks_[victim])).empty()) {
      for (size_t i = 0; i < turns; ++i) {
        const uint32_t chunk = NextInTurn();
        const PageSet needed = forecast_->Needed(simulator_.chunks_[chunk]);
        const PageSet unneeded = VictimsIn(chunk) - needed;
        if (!needed.empty() && unneeded.count() >= kFewestUnneeded) return Evict(chunk, unneeded);
      }
    }
    forecast_->OnVictim(simulator_.chunks_[victim], rank);
    return Evict(victim, VictimsIn(victim));
  }

  uint32_t NextInTurn() {
    const auto next = local_chunks_.upper_bound(last_ranked_);
    return last_ranked_ = next == local_chunks_.end() ? *local_chunks_.begin() : *next;
  }

  PageSet VictimsIn(uint32_t chunk) const {
    PageSet victims;
    for (size_t i = 0, index = chunk * kChunkPages; i < kChunkPages; ++i, ++index) {
      if (pages_[index].state == kLocal && index != wanted_) victims.Add(i);
    }
    return victims;
  }

  bool Evict(uint32_t chunk, const PageSet& pages) {
    pages.ForEach([&](size_t i) { Evict(static_cast<uint32_t>(chunk * kChunkPages + i)); });
    return !pages.empty();
  }

  void Evict(uint32_t index) {
    Unlink(index);
    pages_[index].state = kFar;
    pages_[index].left_at = ++evictions_;
    --local_;
    if (--local_in_chunk_[index / kChunkPages] == 0)
      local_chunks_.erase(static_cast<uint32_t>(index / kChunkPages));
  }

  void EvictSoon(PageNo page) {
    const std::optional<uint32_t> index = simulator_.IndexOf(page);
    if (!index || pages_[*index].state != kLocal || pages_[*index].reused) return;
    pages_[*index].given_up = true;
    Unlink(*index);
    Link(*index, ends_);
  }

  void Link(uint32_t index, uint32_t after) {
    pages_[index].older = after;
    pages_[index].newer = std::exchange(pages_[after].newer, index);
    pages_[pages_[index].newer].older = index;
  }

  void Unlink(uint32_t index) {
    pages_[pages_[index].older].newer = pages_[index].newer;
    pages_[pages_[index].newer].older = pages_[index].older;
  }

  const Simulator& simulator_;
  std::vector<Page> pages_;
  uint32_t ends_;  // An extra page, which closes the ring of local ones.
  std::vector<uint16_t> local_in_chunk_;
  std::set<uint32_t> local_chunks_;
  uint32_t last_ranked_ = 0;
  size_t local_ = 0;
  uint32_t evictions_ = 0;
  double now_ = 0;  // Microseconds.
  double link_free_ = 0;
  Result result_;

  // Of the fault in hand.
  Forecast* forecast_ = nullptr;
  uint32_t wanted_ = 0;
  PrefetchList list_;
  BoundedVector<uint32_t, kChunkPages> run_;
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

Simulator::Result Simulator::Replay(Cache& cache, PrefetchPolicy& policy,
                                    const Progress& progress) const {
  ForEachTouch(progress, [&](const Step& step, PageNo page, uint32_t index) {
    cache.Touch(policy, step, page, index);
  });
  return cache.Finish();
}

Simulator::Result Simulator::Run(PrefetchPolicy& policy, const Progress& progress) const {
  Cache cache(*this);
  return Replay(cache, policy, progress);
}

Simulator::Result Simulator::RunTape(const Progress& progress) const {
  Cache cache(*this);
  TapePlayer player(tape_, allocations_, cache, local_pages_, *MakePolicy("auto", local_pages_));
  return Replay(cache, player, progress);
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
