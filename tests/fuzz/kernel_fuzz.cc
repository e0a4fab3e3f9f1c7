// Any bytes are a seccomp filter that can be judged, and a line of /proc/self/maps or none.
#include <cstring>
#include <vector>

#include "base/log.h"
#include "uffd/mappings.h"
#include "uffd/seccomp.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  std::vector<sock_filter> filter(size / sizeof(sock_filter));
  if (!filter.empty()) std::memcpy(filter.data(), data, filter.size() * sizeof(sock_filter));
  const farmem::FilterEffect effect = farmem::JudgeFilter(filter);
  FARMEM_CHECK(effect.allows_entering || effect.stops_paging != nullptr);

  const auto mapping = farmem::ParseKernelMapping({reinterpret_cast<const char*>(data), size});
  FARMEM_CHECK(!mapping || mapping->range.first <= mapping->range.end);
  return 0;
}
