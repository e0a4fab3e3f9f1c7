#include "prefetch/references/prefetcher.h"

namespace farmem {
namespace {

constexpr size_t kSampledMisses = ArraySearch::kSamples;
// Reading a page takes about a sixteenth of a miss on a fast store. So the search starts with half
// of the time that is spent waiting, and each lap over the memory that finds nothing halves that.
constexpr int64_t kPagesPerMiss = 8;
constexpr int kMostHalvings = 8;
// Each miss that a cursor saves lets one more be searched for at the full rate. So a program whose
// misses only now and then follow an array does not pay for a search that never rests.
constexpr size_t kMostMissesSaved = 16'384;
// The program moves on during a search, so its samples are renewed after this many misses.
constexpr uint64_t kMissesPerSampling = kSampledMisses / 4;
// Looking for fields takes as long as some ten misses. Each failure doubles the wait for the next.
constexpr uint64_t kMissesPerLearning = 32;
constexpr size_t kMissesToLearnFrom = 24;
// Pages that are fetched in time no longer show that they are used. So a graph is followed for this
// many misses, and then learnt again from some that had no help.
constexpr uint64_t kMissesPerGraph = 16 * ReferencePrefetcher::kAccessesKept;
// A graph gives a page or two at a time, for which the prefetch thread is woken and makes a
// request. That is as much work as the miss was, so only a miss that is mostly waiting is worth
// saving.
constexpr CostModel::Micros kMissWorthHiding = 6 * CostModel::kLocalMiss;

}  // namespace

void ReferencePrefetcher::SetCosts(const CostModel& costs) {
  graphs_pay_ = costs.miss() >= kMissWorthHiding;
}

void ReferencePrefetcher::OnAccess(const Event& event, size_t skipped) {
  clock_ += 1 + skipped;
  bool foreseen = false;
  for (Track& track : tracks_) {
    if (!track.cursor.OnAccess(event.address, clock_)) continue;
    foreseen = true;
    track.thread = event.thread;
    // Only a cursor that the program follows shows that searching pays.
    if (track.cursor.IsFollowed()) misses_saved_ += ArrayCursor::kBatch;
  }
  if (misses_saved_ >= kMostMissesSaved) misses_saved_ = kMostMissesSaved, fruitless_laps_ = 0;
  if (foreseen || !event.missed) return;
  misses_saved_ -= std::min(misses_saved_, 1 + skipped);
  misses_[miss_count_++ % misses_.size()] = event;
  credit_ += static_cast<int64_t>(1 + skipped) * kPagesPerMiss;
  for (Graph& graph : graphs_) {
    if (graph.thread == event.thread && IsFollowing(graph)) graph.follower.OnMiss(event.address);
  }
}

size_t ReferencePrefetcher::misses_to_wait() const {
  const bool blocked =
      std::ranges::any_of(tracks_, [&](const Track& it) { return it.cursor.IsBlocked(clock_); }) ||
      std::ranges::any_of(graphs_, [&](const Graph& it) { return IsFollowing(it); });
  return blocked ? 1 : kSampledMisses << std::min(halvings(), kMostHalvings / 2);
}

bool ReferencePrefetcher::Step(ReferenceRequests& out) {
  for (Track& track : tracks_) {
    if (track.cursor.Step(scratch_, out) || LearnFields(track)) return true;
  }
  for (Graph& graph : graphs_) {
    if (IsFollowing(graph) && graph.follower.Step(scratch_.memory, out.from_fields)) return true;
  }
  if (LearnGraph()) return true;
  if (credit_ <= 0 || miss_count_ < kSampledMisses) return false;
  Search();
  return true;
}

// Other threads' misses are left out, so a collector does not spoil the program's.
ReferencePrefetcher::Misses ReferencePrefetcher::LatestMisses(uint32_t thread, size_t most) const {
  Misses latest;
  for (uint64_t age = 0; age < std::min(miss_count_, kAccessesKept) && latest.size() < most;
       ++age) {
    const Event& miss = misses_[(miss_count_ - 1 - age) % misses_.size()];
    if (miss.thread == thread) latest.Push(miss.address);
  }
  std::ranges::reverse(latest);
  return latest;
}

bool ReferencePrefetcher::LearnFields(Track& track) {
  if (miss_count_ < track.learn_at || !track.cursor.IsActive(clock_) ||
      clock_ - track.cursor.last_used() > ArrayCursor::kBatch) {
    return false;
  }
  const Misses misses = LatestMisses(track.thread, kMissesToLearnFrom);
  const bool learnt = track.cursor.LearnFields({misses.begin(), misses.size()}, scratch_);
  track.failures = learnt ? 0 : std::min(track.failures + 1, kMostHalvings);
  track.learn_at = miss_count_ + (kMissesPerLearning << track.failures);
  return true;
}

bool ReferencePrefetcher::LearnGraph() {
  if (!graphs_pay_ || miss_count_ < learn_graph_at_) return false;
  const uint32_t thread = misses_[(miss_count_ - 1) % misses_.size()].thread;
  Graph* graph = std::ranges::find(graphs_, thread, &Graph::thread);
  if (graph == graphs_.end()) graph = std::ranges::min_element(graphs_, {}, &Graph::follow_until);
  const bool had_help =
      graph->follow_until > 0 && miss_count_ < graph->follow_until + kAccessesKept;
  if (!had_help) {
    const Misses misses = LatestMisses(thread, kAccessesKept);
    const bool pays = graph->follower.Learn({misses.begin(), misses.size()}, scratch_.memory);
    graph->thread = thread;
    graph->follow_until = pays ? miss_count_ + kMissesPerGraph : 0;
    graph_failures_ = pays ? 0 : std::min(graph_failures_ + 1, kMostHalvings / 2);
  }
  learn_graph_at_ = miss_count_ + (kAccessesKept << graph_failures_);
  return !had_help;
}

void ReferencePrefetcher::Search() {
  if (miss_count_ - sampled_at_ >= kMissesPerSampling) {
    sampled_at_ = miss_count_;
    sampled_thread_ = misses_[(miss_count_ - 1) % misses_.size()].thread;
    const Misses misses = LatestMisses(sampled_thread_, kSampledMisses);
    search_.SetMisses({misses.begin(), misses.size()});
  }
  ArraySearch::Places found;
  const std::optional<size_t> pages = search_.Step(found);
  credit_ = pages ? credit_ - (static_cast<int64_t>(*pages) << halvings()) : 0;
  if (!pages) fruitless_laps_ = std::min(fruitless_laps_ + 1, kMostHalvings);
  for (const ArrayPlace& place : found) {
    Track* track =
        std::ranges::find_if(tracks_, [&](const Track& it) { return it.cursor.IsNear(place); });
    if (track == tracks_.end()) {
      track = std::ranges::min_element(tracks_, {},
                                       [](const Track& it) { return it.cursor.last_used(); });
      track->failures = 0;
      track->learn_at = miss_count_ + kMissesPerLearning;
    }
    track->cursor.MoveTo(place, clock_);
    track->thread = sampled_thread_;
  }
}

}  // namespace farmem
