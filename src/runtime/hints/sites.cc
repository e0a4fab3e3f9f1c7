#include "runtime/hints/sites.h"

namespace farmem {

void Sites::StartPaging(Pager& pager) {
  if (std::exchange(pager_, &pager) != nullptr) return;
  for (const auto& [first, block] : blocks_) Place(block);
}

void Sites::Add(PageRange range, const CallSite& call) {
  Remove(range);
  const auto index =
      static_cast<size_t>(std::ranges::find(sites_, call.name, &Site::name) - sites_.begin());
  if (index == UINT8_MAX) return;
  if (index == sites_.size()) {
    sites_.push_back({.name = call.name, .entry = {}, .lifetime = {++clock_}});
    modules_.insert(call.modules.begin(), call.modules.end());
    for (size_t i = 0; i < plan_.sections.size(); ++i) {
      if (std::ranges::count(plan_.sections[i].sites, call.name) > 0) sites_.back().entry = i;
    }
  }
  Site& site = sites_[index];
  site.peak_bytes = std::max(site.peak_bytes, site.live_bytes += range.bytes());
  site.lifetime.last = INT64_MAX;
  if (site.entry) ++open_[*site.entry].blocks;
  Place(blocks_[range.first] = {range, index});
}

void Sites::Place(const Block& block) {
  if (pager_ == nullptr) return;
  SectionId id = SectionId::kDefault;
  if (const std::optional<size_t> entry = sites_[block.site].entry) {
    if (open_[*entry].id == SectionId::kDefault) {
      // Lifetimes may overlap more than the plan expected.
      const absl::StatusOr<SectionId> opened = pager_->OpenSection(plan_.sections[*entry].spec, 0);
      if (!opened.ok()) Log(LogLevel::kInfo, "%s", std::string(opened.status().message()).c_str());
      open_[*entry].id = opened.value_or(SectionId::kDefault);
    }
    id = open_[*entry].id;
  }
  pager_->Assign(block.range, id, SiteId(block.site + 1));
}

void Sites::Remove(PageRange range) {
  for (auto it = blocks_.lower_bound(range.first); it != blocks_.end() && it->first < range.end;
       it = blocks_.erase(it)) {
    const Block& block = it->second;
    Site& site = sites_[block.site];
    if ((site.live_bytes -= block.range.bytes()) == 0) site.lifetime.last = ++clock_;
    if (site.entry && --open_[*site.entry].blocks == 0 &&
        open_[*site.entry].id != SectionId::kDefault) {
      pager_->CloseSection(std::exchange(open_[*site.entry].id, SectionId::kDefault));
    }
    if (pager_ != nullptr) pager_->Assign(block.range, SectionId::kDefault, SiteId::kUnknown);
  }
}

void Sites::NotePattern(PageNo page, Pattern pattern) {
  auto block = blocks_.upper_bound(page);
  if (block == blocks_.begin() || !(--block)->second.range.Contains(page)) return;
  Pattern& known = sites_[block->second.site].pattern;
  known = std::max(known, pattern);
}

const SectionSpec* Sites::Override(const std::string& name) const {
  for (const Plan::Entry& entry : plan_.sections) {
    if (entry.spec.name == name && entry.sites.empty()) return &entry.spec;
  }
  return nullptr;
}

bool Sites::IsForeign() const {
  return std::ranges::any_of(plan_.sections,
                             [](const Plan::Entry& it) { return !it.sites.empty(); }) &&
         std::ranges::none_of(sites_, [](const Site& it) { return it.entry.has_value(); });
}

Profile Sites::Report() const {
  Profile profile{{}, modules_, {}};
  for (const auto& [name, time] : functions_)
    profile.functions[name] = static_cast<uint64_t>(time / std::chrono::microseconds(1));
  const Pager::Lock lock(*pager_);
  for (size_t id = 0; id <= sites_.size(); ++id) {
    const Site site =
        id == 0 ? Site{.name = Profile::kRest, .entry = {}, .lifetime = {}} : sites_[id - 1];
    const Traffic& traffic = pager_->ledger().traffic(SiteId(id));
    profile.sites[site.name] = {site.peak_bytes,          site.lifetime,
                                traffic.demand_faults,    traffic.pages_fetched,
                                traffic.pages_prefetched, site.pattern};
  }
  return profile;
}

}  // namespace farmem
