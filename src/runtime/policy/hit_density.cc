#include "runtime/policy/hit_density.h"

#include <bit>
#include <numeric>

namespace farmem {
namespace {

// The youngest class of age ends here, and each further one is twice as long.
constexpr uint32_t kYoungTicks = HitDensity::kTicksPerBudget / 16;
// A page that stayed away for this long has no heat. Each halving adds one.
constexpr uint32_t kColdTicks = 4 * HitDensity::kTicksPerBudget;
// Evidence fades over this many budgets.
constexpr uint32_t kMemoryBudgets = 2;
// Victims come from this share of the pages. A smaller one would make their batches too small.
constexpr float kVictimShare = 1.0F / 8;
// A guess weighs as much as this exposure. Pages that travel together are only one sample.
constexpr float kSingleEvidence = 4;
constexpr float kBulkEvidence = kChunkPages / 4.0F;
// Leap's eager eviction: until shown otherwise, a page that has just been passed is needed this
// many times later.
constexpr uint32_t kJustPassedFactor = 4;

// e to the power of minus that time. The runtime does not load libm.
float Faded(uint32_t ticks) {
  float result = 1;
  for (float factor = 1 - 1.0F / HitDensity::kTicksPerBudget; ticks > 0; ticks /= 2) {
    if (ticks % 2 == 1) result *= factor;
    factor = factor > 1e-9F ? factor * factor : 0;
  }
  return result;
}

}  // namespace

uint8_t HitDensity::AgeClass(uint32_t ticks) {
  return static_cast<uint8_t>(std::min<size_t>(std::bit_width(ticks / kYoungTicks), kAges - 1));
}

uint8_t HitDensity::Heat(uint32_t ticks_away) {
  return static_cast<uint8_t>(std::min<size_t>(
      std::bit_width(kColdTicks / 2 / (uint64_t{ticks_away} + 1)), 2 * kHeats - 1));
}

void HitDensity::Evidence::OnEviction(PageAge page, size_t pages) {
  away_[IndexOf(page)] += static_cast<float>(pages);
}

// A cold page that came with others may never have been used. If it comes back it changes class, so
// that is a price paid once, and it counts as though it had stayed away. Otherwise a few quick
// returns would keep all the pages that a program has left behind.
void HitDensity::Evidence::OnReturn(PageAge page, size_t pages, uint32_t ticks_away,
                                    float cost_each) {
  const float weight = Faded(ticks_away) * static_cast<float>(pages);
  const bool untried = page.origin() == Origin::kBulk && page.heat() / 2 == 0;
  if (!untried) away_[IndexOf(page)] -= weight;
  returned_[IndexOf(page)] += weight * cost_each;
}

// A page is expected back after as long as last time, and later the older it is. But one that a
// stream has passed is likely to be in a loop, where it is needed the sooner the older it is.
float HitDensity::Guess(size_t index, const CostModel& costs) {
  const Origin origin = OriginOf(index);
  const size_t age = index % kAges;
  uint32_t ticks = kColdTicks >> (2 * (index / kAges % kHeats) + 1);
  if (origin != Origin::kPassed) {
    ticks += (kYoungTicks << age) / 2;
  } else if (age == 0) {
    ticks *= kJustPassedFactor;
  }
  return (origin == Origin::kSingle ? 1 : costs.bulk_page()) * kTicksPerBudget /
         static_cast<float>(ticks);
}

void HitDensity::Update(const Evidence& evidence, uint32_t ticks, float laps,
                        const CostModel& costs) {
  const float faded = Faded(ticks);
  const float remembered = Faded(ticks / kMemoryBudgets);
  const float unseen = Faded(static_cast<uint32_t>(laps * kTicksPerBudget));
  // Denormal numbers are slow.
  const auto fade = [](float& value, float by) { value = value > 1e-6F ? value * by : 0; };
  float seen = 0;
  for (size_t i = 0; i < classes_.size(); ++i) {
    Class& its = classes_[i];
    its.away = std::max(its.away + evidence.away_[i], 0.0F);
    its.returned += evidence.returned_[i];
    its.exposure += its.away * (1 - faded);
    fade(its.away, faded);
    fade(its.exposure, remembered);
    fade(its.returned, remembered);
    fade(its.seen, unseen);
    seen += its.seen;
    const float weight = OriginOf(i) == Origin::kSingle ? kSingleEvidence : kBulkEvidence;
    its.density = (its.returned + Guess(i, costs) * weight) / (its.exposure + weight);
  }

  std::array<uint8_t, kClasses> order{};
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](uint8_t i) { return classes_[i].density; });
  float wanted = seen * kVictimShare;
  for (const uint8_t i : order) {
    marginal_ = classes_[i].density;
    if ((wanted -= classes_[i].seen) <= 0) break;
  }
}

}  // namespace farmem
