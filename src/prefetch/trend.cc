#include "prefetch/trend.h"

#include <bit>
#include <utility>

namespace farmem {

void TrendDetector::Record(PageNo page) {
  head_ = (head_ + 1) % history_;
  deltas_[head_] = page - last_.value_or(page);
  last_ = page;
}

std::optional<int64_t> TrendDetector::Trend() const {
  // Boyer-Moore's vote carries over from each window to the next, which contains it.
  int64_t candidate = 0;
  size_t lead = 0;
  size_t voted = 0;
  for (size_t window = smallest_window_; window <= history_; window *= 2) {
    for (; voted < window; ++voted) {
      if (lead == 0) candidate = Delta(voted);
      lead = Delta(voted) == candidate ? lead + 1 : lead - 1;
    }
    size_t votes = 0;
    for (size_t age = 0; age < window; ++age) votes += Delta(age) == candidate ? 1 : 0;
    if (candidate != 0 && votes > window / 2) return candidate;
  }
  return std::nullopt;
}

uint32_t TrendWindow::Next(bool follows_trend) {
  const uint32_t wanted = hits_ > 0 ? std::bit_ceil(hits_ + 1) : (follows_trend ? 1 : 0);
  hits_ = 0;
  size_ = std::max(std::min(wanted, largest_), size_ / 2);
  return size_;
}

// Reaching a page of the last request, or the one after it, shows that those before were used.
Prefetch TrendPrefetcher::InferHits(const Access& access) {
  const int64_t distance = access.page - request_.first;
  const int64_t index = distance / request_.stride;
  const int64_t used = index + (access.kind == Access::Kind::kHit ? 1 : 0);
  if (distance % request_.stride != 0 || index < passed_ || used > request_.count) return {};
  for (; used_ < used; ++used_) {
    detector_.Record(request_.page(used_));
    window_.CountHit();
  }
  // The page of this access is still in use, and must not be evicted yet.
  const uint32_t first = std::exchange(passed_, static_cast<uint32_t>(index));
  return {request_.page(first), request_.stride, passed_ - first, std::nullopt};
}

Prefetch TrendPrefetcher::OnAccess(const Access& access, PrefetchList& out) {
  const Prefetch passed = InferHits(access);
  if (access.kind == Access::Kind::kHit) return passed;

  detector_.Record(access.page);
  std::optional<int64_t> trend = detector_.Trend();
  if (trend && !std::in_range<int32_t>(*trend)) trend.reset();
  if (trend) last_trend_ = static_cast<int32_t>(*trend);
  const uint32_t size = window_.Next(trend == detector_.newest());
  if (size == 0 || last_trend_ == 0) return passed;

  // Without a trend, speculate on both sides of the miss with the last one.
  const uint32_t behind = trend ? 0 : size / 2;
  request_ = {access.page + last_trend_, last_trend_, size - behind, std::nullopt};
  request_.marker = request_.page(request_.count - 1);
  used_ = passed_ = 0;
  out.Add(request_);
  out.Add({access.page + -last_trend_, -last_trend_, behind, std::nullopt});
  return passed;
}

}  // namespace farmem
