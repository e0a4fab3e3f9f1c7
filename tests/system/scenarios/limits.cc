// How much address space a process takes, and memory that is not paged.

#include <cstdlib>
#include <string>

#include "scenario.h"

namespace scenario {
namespace {

// It maps the same natively and paged, and says how much address space and data that took.
SCENARIO(address_space) {
  const size_t size = Has("large") ? 2 * kHeap : 2 * kMiB;
  const Region block(malloc(size), size);
  CHECK(block.data != nullptr);
  block.Fill(1);
  CHECK(!Paged() || !Has("large") || block.ResidentBytes() < size / 2);
  CHECK(WaitStatus(Fork([&] { block.Expect(1); })) == 0);
  block.Expect(1);
  Say(std::to_string(StatusBytes("VmPeak:")).c_str());
  Say(std::to_string(StatusBytes("VmData:")).c_str());
  free(block.data);
}

// The pauses give a periodic check the time to warn, and then to repeat itself.
SCENARIO(maps_inline) {
  if (Has("paging")) Churn();
  for (uint64_t seed = 1; seed < 3; ++seed) {
    const Region escaped = MapInline(kHeap);
    escaped.Fill(seed);
    if (Has("paging")) usleep(1'200'000);
    escaped.Expect(seed);
  }
}

}  // namespace
}  // namespace scenario
