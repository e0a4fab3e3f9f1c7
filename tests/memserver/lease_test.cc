// A dropped connection is not a lost server.
#include <algorithm>
#include <cerrno>
#include <csignal>

#include "local_server.h"
#include "support/proxy.h"

namespace farmem::testing {
namespace {

using std::chrono::hours;
using std::chrono::milliseconds;

constexpr memserver::Leases kEndless = {hours(1), hours(1), hours(1)};

// A client with one written page, behind a proxy.
struct Proxied {
  explicit Proxied(memserver::Leases leases = kEndless, size_t slabs = 64)
      : server({.leases = leases}, "", slabs) {
    Write(*queue, slab, 0, Pages(1, 1));
  }

  LocalServer server;
  Proxy proxy{server.url()};
  const StoreConfig config{.url = proxy.url(), .timeout = std::chrono::minutes(1)};
  std::unique_ptr<Store> store = Must(OpenStore(config));
  std::unique_ptr<Queue> queue = Must(store->OpenQueue(Lane::kDemand));
  const SlabId slab = Must(store->Allocate());
};

TEST_CASE("transfers and calls go on through cut after cut") {
  Proxied client;
  const auto writer = Must(client.store->OpenQueue(Lane::kWriteBack));
  const auto reader = Must(client.store->OpenQueue(GENERATE(Lane::kDemand, Lane::kPrefetch)));
  const Pages read(256);
  for (uint64_t round = 1; round <= 30; ++round) {
    const Pages written(read.count(), round);
    for (const auto& [queue, pages] : {std::pair(&*writer, &written), std::pair(&*reader, &read)}) {
      const Direction direction = pages == &read ? Direction::kRead : Direction::kWrite;
      for (uint32_t page = 0; page < pages->count(); page += 8) {
        queue->Push({direction, client.slab, page, 8, pages->at(page), page});
      }
      std::vector<Completion> done = Await(*queue, round % 4);
      client.proxy.CutAll(round % 2 == 0 ? Proxy::Cut::kReset : Proxy::Cut::kClose);
      for (const Completion& rest : Await(*queue, 32 - done.size())) done.push_back(rest);
      REQUIRE(std::ranges::count(done, 0, &Completion::error) == 32);
    }
    REQUIRE(read == written);
    REQUIRE(client.store->Free(Must(client.store->Allocate())).ok());
    REQUIRE(client.store->Probe(client.config.timeout).ok());
  }
}

TEST_CASE("a request whose answer was lost is done only once") {
  Proxied client(kEndless, 2);
  client.proxy.LoseNextReply();
  const SlabId second = Must(client.store->Allocate());
  CHECK(second == SlabId{1});
  client.proxy.LoseNextReply();
  CHECK(client.store->Free(second).ok());
  CHECK(Must(client.store->Probe(client.config.timeout)).load == 0.5);
}

TEST_CASE("a late write on an old connection never undoes a newer one") {
  Proxied client;
  auto writer = Must(client.store->OpenQueue(Lane::kWriteBack));
  client.proxy.Delay();
  const Pages late(1, 2);
  writer->Push({Direction::kWrite, client.slab, 0, 1, late.at(), 0});
  Completion none;
  REQUIRE(Eventually([&] {
    return writer->Reap({&none, 1}) == 0 && client.proxy.delayed_bytes() > kPageSize;
  }));
  client.proxy.CutAll(Proxy::Cut::kReset);
  if (GENERATE(true, false)) {
    CHECK(Await(*writer, 1).front().error == 0);
  } else {
    writer.reset();
  }
  Write(*client.queue, client.slab, 0, Pages(1, 3));
  client.proxy.Deliver();
  CHECK(Read(*client.queue, client.slab, 0, 1) == Pages(1, 3));
}

TEST_CASE("an idle client connects again by itself") {
  Proxied client;
  const size_t before = client.proxy.accepted();
  client.proxy.CutAll(Proxy::Cut::kClose);
  CHECK(Eventually([&] {
    client.queue->Wait({}, milliseconds(5));
    return client.proxy.accepted() > before;
  }));
  REQUIRE(client.store->Probe(client.config.timeout).ok());
  client.queue.reset();
  client.store.reset();  // Its goodbye needs that connection.
  CHECK(Eventually([&] { return client.server.is_empty(); }));
}

TEST_CASE("a client that stays away loses its pages, and is told so") {
  const auto how = GENERATE(Proxy::Cut::kReset, Proxy::Cut::kClose);
  memserver::Leases leases = kEndless;
  (how == Proxy::Cut::kReset ? leases.broken : leases.closed) = milliseconds(50);
  Proxied client(leases);
  client.proxy.CutAll(how);
  REQUIRE(Eventually([&] { return client.server.is_empty(); }));
  CHECK(Move(*client.queue, Direction::kRead, client.slab, 0, Pages(1)) == ESTALE);
  CHECK(absl::IsDataLoss(client.store->Allocate().status()));
}

TEST_CASE("a full server takes back a closed client's room, but not a cut one's") {
  const auto how = GENERATE(Proxy::Cut::kReset, Proxy::Cut::kClose);
  Proxied client({hours(1), hours(1), milliseconds(20)}, 1);
  client.proxy.CutAll(how);
  const auto other = Must(OpenStore({.url = client.server.url()}));
  if (how == Proxy::Cut::kClose) {
    CHECK(Eventually([&] { return other->Allocate().ok(); }));
  } else {
    std::this_thread::sleep_for(milliseconds(200));
    CHECK(absl::IsResourceExhausted(other->Allocate().status()));
    CHECK(Read(*client.queue, client.slab, 0, 1) == Pages(1, 1));
  }
}

TEST_CASE("a child's share outlasts a cut, and ends with the child rather than its lease") {
  Proxied client;
  SlabId slab = client.slab;
  Inheritance share = Must(client.store->Share());
  client.proxy.CutAll(Proxy::Cut::kClose);
  CHECK(Must(client.store->Thaw({&slab, 1})) == 0);
  auto heir = Must(InheritStore(client.config, std::move(share)));
  CHECK(Read(*Must(heir->OpenQueue(Lane::kDemand)), slab, 0, 1) == Pages(1, 1));
  heir.reset();  // It has no anchor on which to say goodbye.
  CHECK(Must(client.store->Thaw({&slab, 1})) == 1);
}

TEST_CASE("what timed out during an outage leaks nothing, and all works afterwards") {
  LocalServer server({.leases = kEndless}, "", 4);
  Proxy proxy(server.url());
  std::unique_ptr<Store> store;
  std::unique_ptr<Queue> queue;
  // The timeout is short, so on a busy machine any step may need another try.
  const auto get = [](auto make, auto& result) {
    REQUIRE(Eventually([&] {
      auto made = make();
      if (!made.ok()) return false;
      result = *std::move(made);
      return true;
    }));
  };
  get([&] { return OpenStore({.url = proxy.url(), .timeout = milliseconds(200)}); }, store);
  get([&] { return store->OpenQueue(Lane::kWriteBack); }, queue);
  std::array<SlabId, 2> slabs{};
  for (SlabId& slab : slabs) get([&] { return store->Allocate(); }, slab);

  proxy.SetDown(true);
  proxy.LoseNextReply();
  CHECK(absl::IsUnavailable(store->Allocate().status()));
  proxy.CutAll(Proxy::Cut::kReset);
  CHECK(absl::IsUnavailable(store->Free(slabs[1])));
  CHECK(Move(*queue, Direction::kWrite, slabs[0], 0, Pages(1, 1)) == ETIMEDOUT);
  proxy.SetDown(false);
  CHECK(Eventually([&] { return Move(*queue, Direction::kWrite, slabs[0], 0, Pages(1, 2)) == 0; }));
  CHECK(Eventually([&] { return store->Thaw(slabs).ok(); }));
  CHECK(Must(store->Probe(hours(1))).load == 0.25);
}

TEST_CASE("a refused probe fails at once, and a restarted server is not taken for the old one") {
  Rig rig("tcp");
  rig.config.timeout = hours(1);
  const auto store = rig.Open();
  const auto queue = Must(store->OpenQueue(Lane::kDemand));
  const SlabId slab = Must(store->Allocate());
  CHECK(Must(store->Probe(hours(1))).load > 0);
  rig.server->Kill();
  CHECK(absl::IsUnavailable(store->Probe(hours(1)).status()));
  CHECK(Move(*queue, Direction::kRead, slab, 0, Pages(1)) == ECONNREFUSED);
  CHECK(absl::IsUnavailable(store->Allocate().status()));

  const Memserver again({"--listen", rig.config.url});
  const auto newcomer = rig.Open();
  REQUIRE(Must(newcomer->Allocate()) == slab);
  CHECK(absl::IsDataLoss(store->Probe(hours(1)).status()));
  CHECK(Move(*queue, Direction::kRead, slab, 0, Pages(1)) == ESTALE);
  CHECK(absl::IsDataLoss(store->Share().status()));
}

TEST_CASE("a probe of a stopped server waits only as long as it was told") {
  Rig rig(GENERATE("tcp", "shm"));
  const auto store = rig.Open();
  rig.server->Stop();
  CHECK(absl::IsUnavailable(store->Probe(milliseconds(20)).status()));
  rig.server->Continue();
  CHECK(store->Probe(hours(1)).ok());
}

TEST_CASE("a draining server serves only its clients, and ends with the last of them") {
  Rig rig(GENERATE("tcp", "shm"));
  auto store = rig.Open();
  const SlabId slab = Must(store->Allocate());
  rig.server->Signal(SIGTERM);
  REQUIRE(Eventually([&] { return Must(store->Probe(hours(1))).draining; }));
  CHECK_THAT(std::string(OpenStore(rig.config).status().message()), Catch::Contains("draining"));
  Write(*Must(store->OpenQueue(Lane::kWriteBack)), slab, 0, Pages(1, 1));
  auto heir = Must(InheritStore(rig.config, Must(store->Share())));
  store.reset();
  CHECK(Read(*Must(heir->OpenQueue(Lane::kDemand)), slab, 0, 1) == Pages(1, 1));
  CHECK(heir->Allocate().ok());
  heir.reset();
  CHECK(rig.server->Wait() == 0);
}

}  // namespace
}  // namespace farmem::testing
