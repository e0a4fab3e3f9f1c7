#include "cli/report/advice.h"

#include "cli/figures.h"
#include "cli/thresholds.h"

namespace farmem {

double SecondsWaited(const StatsLine& line) {
  double microseconds = 0;
  for (size_t i = 1; i < Latencies::kBuckets; ++i) {
    microseconds += static_cast<double>(line.latencies.counts[i]) *
                    static_cast<double>(Latencies::EndOf(i - 1) + Latencies::EndOf(i)) / 2;
  }
  return microseconds / 1e6;
}

std::vector<std::string> Advise(const History::Process& process) {
  const StatsLine& last = process.last;
  const double far = process.peak_far_bytes;
  std::vector<std::string> advice;
  if (last.unmanaged_bytes >
      std::max<double>(kNotableUnpagedBytes, process.peak_resident_bytes / 2)) {
    advice.push_back(
        SizeText(last.unmanaged_bytes) +
        " of its memory is of kinds that farmem does not page, such as stacks, globals "
        "or Go's heap. --local does not limit that.");
  }
  if (last.local_bytes > 0 &&
      process.peak_resident_bytes > last.local_bytes + kNotableOvershootBytes) {
    advice.push_back(
        "It held " + SizeText(process.peak_resident_bytes) + " in RAM, with --local " +
        SizeText(last.local_bytes) +
        ": the store was full or unreachable, or the memory was locked. Run farmem doctor.");
  }
  if (far == 0 && last.bytes_in() == 0) {
    advice.emplace_back("None of its memory was far, so paging cost it nothing.");
    return advice;
  }

  const double waited = std::min(SecondsWaited(last) / std::max(last.seconds, 1e-3), 1.0);
  const double missed = last.pages_fetched - last.pages_prefetched;
  const bool random = std::min(missed, last.demand_faults) * kFaultCostInPages > last.pages_fetched;
  if (last.latencies.total() > 0) {
    advice.push_back("Its threads waited for the store for " + ShareText(waited) + " of the run.");
    if (waited < kNegligibleWaitShare) {
      advice.back() += " Little is to be gained, and a smaller --local may do as well.";
      return advice;
    }
  }
  if (last.bytes_in() > kRefetchedTimes * far) {
    advice.push_back("Give it more local memory: it fetched its far memory " +
                     Scaled(last.bytes_in() / std::max<double>(far, kPageSize), 1, "") +
                     " times over. It would fit in --local " +
                     SizeText(kFitMargin * (process.peak_resident_bytes + far)) + ".");
  }
  if (random) {
    advice.push_back(
        "No prefetcher foresaw " + ShareText(missed / last.pages_fetched) +
        " of the pages that it fetched, and those cost most. If it touches memory in the same "
        "order in every "
        "run, give it a tape: --record FILE --tape FILE. If not, build it with farmem cc.");
  } else if (last.demand_faults > 0) {
    advice.emplace_back(
        "Prefetching foresaw most pages, but it still waited for them. A tape asks earlier: "
        "--record "
        "FILE --tape FILE. Beyond that it needs a store with more bandwidth.");
  }
  if (last.demand_faults > kManyMisses && missed > kManyMisses && last.pages_prefetched > missed) {
    advice.emplace_back(
        "It mixes scans with random access. A plan keeps them apart: farmem tune -o PLAN, then "
        "--plan PLAN.");
  }
  if (last.accuracy.value_or(1) < kPoorAccuracy && last.pages_prefetched > missed) {
    advice.push_back("Only " + ShareText(last.accuracy) +
                     " of the prefetched pages were used. Compare the prefetchers on a tape with "
                     "farmem simulate.");
  }
  if (!random && last.huge_pages_moved == 0 && last.pages_fetched > kLargeScanPages)
    advice.emplace_back(
        "No huge page was moved, and scans are quickest that way. Run farmem doctor.");
  if (const auto median = static_cast<double>(last.latencies.Percentile(0.5));
      random && median > kSlowMicroseconds) {
    advice.push_back("Half of its faults waited " + MicrosText(median) +
                     " or more. Measure the store with farmem doctor --store URL.");
  }
  if (advice.empty())
    advice.emplace_back("It wrote pages to the store, and never had to wait for one.");
  return advice;
}

}  // namespace farmem
