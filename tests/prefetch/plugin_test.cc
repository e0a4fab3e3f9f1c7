#include "prefetch/plugin.h"

#include <farmem/prefetcher.h>
#include <unistd.h>

#include <catch2/catch.hpp>
#include <cstdio>

namespace farmem {
namespace {

constexpr size_t kSmallestBudget = 16 * kMiB / kPageSize;
constexpr PageNo kPage(uint64_t{1} << 30);

TEST_CASE("a plug-in that cannot be used is refused by name, with the cause") {
  const auto [path, cause] = GENERATE(table<std::string, std::string>({
      {PLUGIN_DIR "/absent.so", "No such file"},
      {PLUGIN_DIR "/", "is not a file"},
      {SAMPLE_TAPE, "cannot be loaded"},
      {PLUGIN_DIR "/no_symbol.so", "does not export farmem_prefetcher"},
      {PLUGIN_DIR "/newer.so", "has version 2, and this farmem takes 1"},
      {PLUGIN_DIR "/huge_state.so", "too much state"},
      {PLUGIN_DIR "/no_function.so", "has no on_access"},
  }));
  CHECK_THAT(std::string(CheckPolicyName(path).message()),
             Catch::Contains(path) && Catch::Contains(cause));
  CHECK_FALSE(MakePolicy(path, kSmallestBudget).ok());
  CHECK_FALSE(AbsolutePolicyName(path).ok());
}

TEST_CASE("a plug-in that was checked needs its file and directory no more") {
  std::array<char, 4096> before{};
  REQUIRE(getcwd(before.data(), before.size()) != nullptr);
  REQUIRE(chdir(PLUGIN_DIR) == 0);
  const absl::StatusOr<std::string> absolute = AbsolutePolicyName("./greedy.so");
  REQUIRE(chdir("/") == 0);
  CHECK(MakePolicy("./greedy.so", kSmallestBudget).ok());
  CHECK(CheckPolicyName(absolute.value()).ok());
  CHECK(AbsolutePolicyName("trend").value() == "trend");
  REQUIRE(chdir(before.data()) == 0);
}

TEST_CASE("nonsense from a plug-in is clamped") {
  const size_t local_pages = GENERATE(as<size_t>{}, kSmallestBudget, 1000 * kSmallestBudget);
  PrefetchList list;
  MakePolicy(PLUGIN_DIR "/greedy.so", local_pages)
      .value()
      ->OnAccess({Access::Kind::kMiss, kPage, 1}, list);
  REQUIRE(list.requests().size() == 4);
  CHECK(list.requests()[0].count == 1);
  CHECK(list.requests()[0].marker == kPage + 1);
  size_t pages = 0;
  for (const Prefetch& request : list.requests()) {
    pages += request.count;
    CHECK(request.stride != 0);
    CHECK(request.page(request.count - 1).number() < (uint64_t{1} << 47) / kPageSize);
    CHECK(request.marker.has_value() == (&request == list.requests().data()));
  }
  CHECK(pages == std::min(local_pages / 4, 16 * kChunkPages));
}

TEST_CASE("a new budget moves a plug-in's limit, and does not start it again") {
  const struct farmem_prefetcher counter = {
      FARMEM_PREFETCHER_VERSION, sizeof(int32_t),
      [](void* starts, uint64_t) { ++*static_cast<int32_t*>(starts); },
      [](void* starts, const farmem_access* access, farmem_request* requests, size_t) -> size_t {
        requests[0] = {access->page, *static_cast<int32_t*>(starts), UINT32_MAX, 0};
        return 1;
      }};
  const std::unique_ptr<PrefetchPolicy> policy = MakePluginPolicy(counter, 2 * kSmallestBudget);
  for (const size_t local_pages : {kSmallestBudget, 4 * kSmallestBudget}) {
    policy->Resize(local_pages);
    PrefetchList list;
    policy->OnAccess({Access::Kind::kMiss, kPage, 1}, list);
    REQUIRE(list.requests().size() == 1);
    CHECK(list.requests()[0].count == local_pages / 4);
    CHECK(list.requests()[0].stride == 1);
  }
}

TEST_CASE("a plug-in sees the budget and each access, with state of its own") {
  const struct farmem_prefetcher echo = {
      FARMEM_PREFETCHER_VERSION, sizeof(uint64_t),
      [](void* state, uint64_t local_pages) { *static_cast<uint64_t*>(state) += local_pages; },
      [](void* state, const farmem_access* access, farmem_request* requests, size_t) -> size_t {
        requests[0] = {access->page + (*static_cast<uint64_t*>(state))++,
                       access->kind == FARMEM_ACCESS_HIT ? -2 : 2, access->thread, 0};
        return 1;
      }};
  for (int process = 0; process < 2; ++process) {
    const std::unique_ptr<PrefetchPolicy> policy = MakePluginPolicy(echo, kSmallestBudget);
    PrefetchList list;
    policy->OnAccess({Access::Kind::kMiss, kPage, 3}, list);
    policy->OnAccess({Access::Kind::kHit, kPage, 4}, list);
    REQUIRE(list.requests().size() == 2);
    CHECK(list.requests()[0].page(1) == kPage + kSmallestBudget + 2);
    CHECK(list.requests()[1].page(1) == kPage + kSmallestBudget + 1 + -2);
    CHECK(list.requests()[1].count == 4);
  }
}

}  // namespace
}  // namespace farmem
