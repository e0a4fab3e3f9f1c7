#include "prefetch/plan/tuner.h"

#include <cmath>

#include "prefetch/plan/sizing.h"

namespace farmem {
namespace {

// Each section, sample and comparison costs runs of the program. These keep a tuning to 18.
constexpr size_t kMostSites = 6;
constexpr size_t kSamples = 4;
constexpr size_t kComparisons = 3;
// A smaller gain could be noise, and a site with a smaller share of the cost has no more to give.
constexpr double kLeastGain = 1.03;
constexpr double kLeastShareOfCost = 0.03;
// A site counts as scanned if each fault brings in more pages than this, as only prefetching does.
constexpr uint64_t kScannedPagesForFault = 16;
// With less, a section could not take whole chunks.
constexpr size_t kRoomForStream = 8 * kMiB;
// A random section takes single pages, so it can start smaller.
constexpr size_t kRoomForRandom = 2 * kMiB;
// The reclaimer keeps room free, so a site fits only with this part of its size, and these bytes,
// to spare.
constexpr size_t kHeadroomDivisor = 16;
constexpr size_t kHeadroomBytes = 3 * kMiB;

class Tuner {
 public:
  Tuner(size_t local_bytes, const RunTrial& run) : local_bytes_(local_bytes), run_(run) {}

  absl::StatusOr<Tuning> Run() {
    absl::StatusOr<Trial> first = run_({}, "profiling");
    if (!first.ok()) return first.status();
    tuning_.profile = first->profile;
    ChooseSites();
    if (plan_.sections.empty()) return tuning_;
    for (size_t sample = 0; sample < kSamples; ++sample) FARMEM_RETURN_IF_ERROR(Sample(sample));
    AssignBudgets();
    FARMEM_RETURN_IF_ERROR(PruneSections());
    if (!plan_.sections.empty()) FARMEM_RETURN_IF_ERROR(CompareWithNoPlan());
    return tuning_;
  }

 private:
  const Profile::Site& SiteOf(const Plan::Entry& entry) const {
    return tuning_.profile.sites.at(entry.sites[0]);
  }
  // With this, the site never misses.
  size_t FullBudget(const Plan::Entry& entry) const {
    const size_t bytes = SiteOf(entry).peak_bytes;
    return RoundUp(bytes + bytes / kHeadroomDivisor + kHeadroomBytes, kMiB);
  }
  size_t SmallestBudget(const Plan::Entry& entry) const {
    return std::min(FullBudget(entry),
                    entry.spec.eviction == Eviction::kLoop ? kRoomForStream : kRoomForRandom);
  }
  size_t room() const { return RoundDown(local_bytes_ - kLeftForDefault, kMiB); }

  void ChooseSites() {
    std::vector<std::pair<double, std::string>> by_cost;
    double total = 0;
    for (const auto& [name, site] : tuning_.profile.sites) {
      total += site.cost();
      if (name != Profile::kRest) by_cost.emplace_back(site.cost(), name);
    }
    std::ranges::sort(by_cost, std::greater());
    for (const auto& [cost, name] : by_cost) {
      if (cost <= kLeastShareOfCost * total || plan_.sections.size() == kMostSites) break;
      const Profile::Site& site = tuning_.profile.sites.at(name);
      Plan::Entry entry{{}, {name}, site.lifetime};
      // Hot pages are no use to a scan, but a fixed part is found again on each pass.
      const bool scanned = site.pattern == Pattern::kUnknown
                               ? site.demand_faults * kScannedPagesForFault < site.pages_fetched
                               : site.pattern != Pattern::kIndirect;
      if (site.pattern != Pattern::kUnknown)
        entry.spec.line_bytes = site.pattern == Pattern::kSequential ? kChunkSize : kPageSize;
      entry.spec.name =
          (scanned ? "scanned-" : "random-") + std::to_string(plan_.sections.size() + 1);
      entry.spec.eviction = scanned ? Eviction::kLoop : Eviction::kHot;
      curves_.push_back({site.lifetime, {}});
      budgets_.push_back(0);
      if (RoomFor(curves_.size() - 1, curves_, budgets_, room()) < SmallestBudget(entry)) {
        curves_.pop_back();
        budgets_.pop_back();
        continue;
      }
      budgets_.back() = SmallestBudget(entry);
      plan_.sections.push_back(entry);
    }
  }

  // Gives each section in turn a share of what is left.
  void ShareOutRoom(size_t first, double share) {
    for (size_t n = 0; n < budgets_.size(); ++n) {
      const size_t i = (first + n) % budgets_.size();
      const size_t most =
          std::min(RoomFor(i, curves_, budgets_, room()), FullBudget(plan_.sections[i]));
      const auto more =
          static_cast<size_t>(share * static_cast<double>(most - std::min(most, budgets_[i])));
      plan_.sections[i].spec.budget_bytes = budgets_[i] += RoundDown(more, kMiB);
    }
  }

  // Sections do not disturb one another, so one run gives a point on every curve.
  absl::Status Sample(size_t sample) {
    for (size_t i = 0; i < budgets_.size(); ++i) budgets_[i] = SmallestBudget(plan_.sections[i]);
    ShareOutRoom(sample % 2 == 0 ? 0 : sample / 2 + 1, 1 - static_cast<double>(sample) / kSamples);
    absl::StatusOr<Trial> trial = run_(plan_, "sampling miss curves");
    if (!trial.ok()) return trial.status();
    double rest = 0;
    for (const auto& [name, site] : trial->profile.sites) rest += site.cost();
    for (size_t i = 0; i < budgets_.size(); ++i) {
      const double cost = trial->profile.sites[plan_.sections[i].sites[0]].cost();
      curves_[i].costs[budgets_[i]] = cost;
      rest -= cost;
    }
    rest_.costs[RoundDown(SpareRoom(), kMiB)] = std::max(rest, 0.0);
    return absl::OkStatus();
  }

  size_t SpareRoom() const {
    std::vector<MissCurve> curves = curves_;
    std::vector<size_t> budgets = budgets_;
    curves.push_back(rest_);
    budgets.push_back(0);
    return RoomFor(curves.size() - 1, curves, budgets, room());
  }

  // All other memory competes as one more curve. What it does not need goes to the sections.
  void AssignBudgets() {
    for (size_t i = 0; i < curves_.size(); ++i)
      curves_[i].costs.emplace(FullBudget(plan_.sections[i]), 0);
    curves_.push_back(rest_);
    budgets_ = ChooseBudgets(curves_, room());
    for (size_t i = 0; i < plan_.sections.size(); ++i) {
      const size_t most =
          std::min(RoomFor(i, curves_, budgets_, room()), FullBudget(plan_.sections[i]));
      plan_.sections[i].spec.budget_bytes = budgets_[i] =
          std::max(most, SmallestBudget(plan_.sections[i]));
    }
  }

  // Takes out each section that the program is as quick without, the least costly first.
  absl::Status PruneSections() {
    if (plan_.sections.size() == 1) return absl::OkStatus();
    absl::StatusOr<Trial> best = run_(plan_, "trying the plan");
    for (size_t i = plan_.sections.size(); best.ok() && i-- > 0 && plan_.sections.size() > 1;) {
      Plan smaller = plan_;
      smaller.sections.erase(smaller.sections.begin() + static_cast<ptrdiff_t>(i));
      absl::StatusOr<Trial> trial =
          run_(smaller, "trying it without " + plan_.sections[i].spec.name);
      if (!trial.ok()) return trial.status();
      if (trial->seconds > best->seconds * kLeastGain) continue;
      plan_ = smaller;
      best->seconds = std::min(best->seconds, trial->seconds);
    }
    return best.status();
  }

  absl::Status CompareWithNoPlan() {
    std::array<double, kComparisons> gains{};
    for (double& gain : gains) {
      const absl::StatusOr<Trial> without = run_({}, "comparing: no plan");
      if (!without.ok()) return without.status();
      const absl::StatusOr<Trial> with = run_(plan_, "comparing: the plan");
      if (!with.ok()) return with.status();
      gain = without->seconds / with->seconds;
      if (gain < kLeastGain) return absl::OkStatus();
    }
    std::ranges::sort(gains);
    tuning_.plan = plan_;
    tuning_.speed_up = gains[kComparisons / 2];
    return absl::OkStatus();
  }

  size_t local_bytes_;
  const RunTrial& run_;
  Tuning tuning_;
  Plan plan_;
  std::vector<MissCurve> curves_;  // These two are indexed like the plan's sections.
  std::vector<size_t> budgets_;
  MissCurve rest_;  // For all other memory, by what it gets beyond its minimum.
};

std::vector<std::string> CostlyFunctions(const Profile& profile) {
  double total = 0;
  for (const auto& [name, cost] : profile.functions) total += static_cast<double>(cost);
  std::vector<std::string> names;
  for (const auto& [name, cost] : profile.functions) {
    if (static_cast<double>(cost) > kLeastShareOfCost * total) names.push_back(name);
  }
  return names;
}

}  // namespace

absl::StatusOr<Tuning> Tune(size_t local_bytes, const RunTrial& run) {
  absl::StatusOr<Tuning> tuning = Tuner(local_bytes, run).Run();
  if (tuning.ok()) tuning->plan.functions = CostlyFunctions(tuning->profile);
  return tuning;
}

}  // namespace farmem
