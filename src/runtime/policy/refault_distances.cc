#include "runtime/policy/refault_distances.h"

#include <numeric>

namespace farmem {
namespace {

// SplitMix64's finaliser.
uint64_t Scramble(uint64_t number) {
  number = (number ^ number >> 30) * 0xbf58476d1ce4e5b9;
  number = (number ^ number >> 27) * 0x94d049bb133111eb;
  return number ^ number >> 31;
}

// Twice the area by which `middle` lies below the line between the others.
double Sag(BudgetCurve::Point left, BudgetCurve::Point middle, BudgetCurve::Point right) {
  return (middle.bytes - left.bytes) * (right.pages - left.pages) -
         (right.bytes - left.bytes) * (middle.pages - left.pages);
}

double Ratio(uint64_t part, uint64_t whole) {
  return static_cast<double>(part) / static_cast<double>(whole);
}

// `deep` is the share of the fetches that came from beyond the larger budget, and `smaller` is the
// present budget as a share of that one. A policy that knew every page in use would fetch only the
// deep ones. A blind one repeats the others as often as its cache turns over, which goes with its
// fetches over its size: blind = deep + (1 - deep) * blind * smaller. Ours sees no hits, but learns
// from misses, so it lies between the two.
double ShareStillFetched(double deep, double smaller) {
  return deep > 0 ? std::midpoint(deep, deep / (1 - (1 - deep) * smaller)) : 0;
}

}  // namespace

void RefaultDistances::Histogram::Add(uint64_t budget_pages, uint64_t pages) {
  const auto shift = static_cast<size_t>(std::bit_width(budget_pages / (2 * kSteps)));
  counts_[std::min(kSteps * shift + (budget_pages >> shift), kBuckets - 1)] += pages;
}

uint64_t RefaultDistances::Histogram::EndOf(size_t bucket) {
  return bucket < kSteps ? bucket + 1 : (bucket % kSteps + kSteps + 1) << (bucket / kSteps - 1);
}

RefaultDistances::Histogram RefaultDistances::Histogram::Since(const Histogram& earlier) const {
  Histogram recent = *this;
  for (size_t i = 0; i < kBuckets; ++i)
    recent.counts_[i] -= std::min(counts_[i], earlier.counts_[i]);
  return recent;
}

BudgetCurve RefaultDistances::Histogram::Curve(size_t budget_pages, uint64_t fetched) const {
  const uint64_t total = std::accumulate(counts_.begin(), counts_.end(), uint64_t{0});
  BudgetCurve curve;
  if (total == 0) return curve;
  uint64_t beyond = total;
  BoundedVector<BudgetCurve::Point, kBuckets + 1> hull;
  const auto add = [&](uint64_t pages) {
    const double share = ShareStillFetched(Ratio(beyond, total), Ratio(budget_pages, pages));
    const BudgetCurve::Point point{static_cast<double>(pages * kPageSize),
                                   share * static_cast<double>(fetched)};
    while (hull.size() > 1 && Sag(hull[hull.size() - 2], hull[hull.size() - 1], point) <= 0)
      hull.Truncate(hull.size() - 1);
    hull.Push(point);
  };
  // The budget may have grown, and would now keep some of what was fetched.
  size_t bucket = 0;
  for (; bucket < kBuckets && EndOf(bucket) <= budget_pages; ++bucket) beyond -= counts_[bucket];
  add(budget_pages);
  for (; beyond > 0; ++bucket) {
    beyond -= counts_[bucket];
    add(EndOf(bucket));
  }

  const auto sag = [&](size_t i) { return Sag(hull[i - 1], hull[i], hull[i + 1]); };
  while (hull.size() > BudgetCurve::kMostPoints) {
    size_t flattest = 1;
    for (size_t i = 2; i + 1 < hull.size(); ++i) flattest = sag(i) < sag(flattest) ? i : flattest;
    std::copy(hull.begin() + flattest + 1, hull.end(), hull.begin() + flattest);
    hull.Truncate(hull.size() - 1);
  }
  for (const BudgetCurve::Point& point : hull) curve.Add(point);
  return curve;
}

// Every so many pages are taken, so that runs are sampled evenly. Each chunk starts at a random
// one, so that no stride is favoured. Halving the rate only drops pages from the sample.
bool RefaultDistances::IsSampled(PageNo page) const {
  return (page.index_in_chunk() - Scramble(page.chunk_start().number())) % period() == 0;
}

template <typename Visit>
void RefaultDistances::ForEachSampled(PageNo chunk, const PageSet& pages, Visit visit) {
  const size_t step = period();
  for (size_t i = Scramble(chunk.number()) % step; i < kChunkPages; i += step) {
    if (pages[i]) visit(chunk + i);
  }
}

// Each place adds at most one entry, so the table is never more than half full.
RefaultDistances::Place& RefaultDistances::EntryOf(PageNo page) {
  for (size_t i = Scramble(page.number());; ++i) {
    Place& entry = index_[i % index_.size()];
    if (entry == kNoPlace || pages_[entry] == page.number()) return entry;
  }
}

RefaultDistances::Place RefaultDistances::Remove(PageNo page) {
  const Place place = end_ == 0 ? kNoPlace : EntryOf(page);
  if (place == kNoPlace || !absent_[place]) return kNoPlace;
  absent_.Remove(place);
  return place;
}

void RefaultDistances::Push(PageNo page) {
  if (!IsSampled(page)) return;
  pages_[end_] = page.number();
  absent_.Add(end_);
  EntryOf(page) = static_cast<Place>(end_);
  ++end_;
}

void RefaultDistances::Compact() {
  do {
    const PageBitset<kPlaces> absent = std::exchange(absent_, {});
    if (absent.count() > kMostSamples) ++halvings_;
    end_ = 0;
    index_.fill(kNoPlace);
    absent.ForEach([&](size_t place) { Push(PageNo(pages_[place])); });
  } while (end_ > kMostSamples);
}

void RefaultDistances::OnDeparture(PageNo chunk, const PageSet& pages) {
  ForEachSampled(chunk, pages, [&](PageNo page) {
    Remove(page);  // It may have come back without arriving.
    if (end_ == 0 || end_ == kPlaces) Compact();
    Push(page);
  });
}

void RefaultDistances::OnArrival(PageNo chunk, const PageSet& pages, const PageSet& stored,
                                 size_t budget_pages) {
  ForEachSampled(chunk, pages, [&](PageNo page) {
    const Place place = Remove(page);
    if (place == kNoPlace || !stored[page.index_in_chunk()]) return;
    const size_t above = (absent_ & PageBitset<kPlaces>::Of({place, end_})).count();
    histogram_.Add(budget_pages + above * period() + period() / 2, period());
  });
}

void RefaultDistances::OnDiscard(PageNo chunk, const PageSet& pages) {
  ForEachSampled(chunk, pages, [&](PageNo page) { Remove(page); });
}

}  // namespace farmem
