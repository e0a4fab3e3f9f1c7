#include "memserver/tenants.h"

#include "base/parse.h"
#include "transport/wire/proof.h"

namespace farmem::memserver {

void Tenants::Apply(const Config& config, bool allow_anonymous) {
  const std::lock_guard lock(mutex_);
  for (auto& [name, tenant] : tenants_) tenant.admitted = false;
  count_ = 0;
  const auto admit = [&](const std::string& name, const TenantConfig& settings) {
    const auto [place, is_new] = tenants_.try_emplace(name);
    Tenant& tenant = place->second;
    if (is_new) tenant.label = name.empty() ? "anonymous clients" : "tenant " + Quote(name);
    tenant.admitted = true;
    tenant.secret = wire::SecretOf(settings.token);
    tenant.quota.SetLimit(settings.quota / kSlabSize);
    for (size_t i = 0; i < shapers_.size(); ++i)
      shapers_[i].SetWeight(tenant.flows[i], settings.weight);
    ++count_;
  };
  for (const auto& [name, settings] : config.tenants) admit(name, settings);
  if (allow_anonymous || config.tenants.empty()) admit("", {});
  for (Shaper& shaper : shapers_) shaper.Configure(config.bandwidth, config.scheduling);
}

Tenant* Tenants::Find(std::string_view name) {
  const auto found = tenants_.find(name);
  return found != tenants_.end() && found->second.admitted ? &found->second : nullptr;
}

std::vector<std::pair<std::string, const Tenant*>> Tenants::List() const {
  const std::lock_guard lock(mutex_);
  std::vector<std::pair<std::string, const Tenant*>> list;
  list.reserve(tenants_.size());
  for (const auto& [name, tenant] : tenants_) list.emplace_back(name, &tenant);
  return list;
}

FairLimit::Permit FairLimit::Take(const Tenant& tenant) {
  const std::lock_guard lock(mutex_);
  size_t& own = taken_by_[&tenant];
  const size_t tenants = tenants_.count();
  if (taken_ >= limit_ ||
      (tenants > 1 && 4 * taken_ >= 3 * limit_ && 4 * own * tenants >= limit_)) {
    return {nullptr, {this}};
  }
  ++taken_;
  ++own;
  return {&tenant, {this}};
}

void FairLimit::GiveBack::operator()(const Tenant* tenant) const {
  const std::lock_guard lock(limit->mutex_);
  --limit->taken_;
  --limit->taken_by_[tenant];
}

}  // namespace farmem::memserver
