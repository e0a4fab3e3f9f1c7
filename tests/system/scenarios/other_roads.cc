// Ways of reaching libc that symbol interposition does not cover. The argument names the way.

#include <dlfcn.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "plugin.h"
#include "scenario.h"

namespace scenario {
namespace {

template <typename Function>
Function* Find(void* library, const char* name) {
  void* function = dlsym(library, name);
  CHECK(function != nullptr);
  return reinterpret_cast<Function*>(function);
}

void* LoadPlugin() {
  const char* path = "$ORIGIN/libplugin.so";
  void* plugin = Has("dlmopen")
                     ? dlmopen(LM_ID_NEWLM, path, RTLD_NOW)
                     : dlopen(path, Has("deepbind") ? RTLD_LAZY | RTLD_DEEPBIND : RTLD_NOW);
  if (plugin == nullptr) Fail(dlerror(), __FILE__, __LINE__);
  return plugin;
}

void* LookUp(const char* name, const char* inner_name) {
  if (Has("next")) return Find<decltype(plugin_next)>(LoadPlugin(), "plugin_next")(name);
  void* libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
  if (Has("handle")) return dlsym(libc, name);
  if (Has("version")) return dlvsym(libc, name, "GLIBC_2.2.5");
  CHECK(Has("inner"));
  return dlsym(RTLD_DEFAULT, inner_name);
}

Road FindRoad() {
  Road road{};
  if (Has("deepbind") || Has("dlmopen")) {
    Find<decltype(plugin_road)>(LoadPlugin(), "plugin_road")(&road);
    return road;
  }
  const auto find = []<typename Function>(Function*& slot, const char* name, const char* inner) {
    slot = reinterpret_cast<Function*>(LookUp(name, inner));
    CHECK(slot != nullptr);
  };
  find(road.allocate, "malloc", "__libc_malloc");
  find(road.resize, "realloc", "__libc_realloc");
  find(road.release, "free", "__libc_free");
  find(road.map, "mmap", "__mmap");
  find(road.unmap, "munmap", "__munmap");
  find(road.advise, "madvise", "__madvise");
  find(road.remap, "mremap", "mremap");
  return road;
}

SCENARIO(road_frees) {
  const Road road = FindRoad();
  road.release(strdup("from libc itself"));
  for (const size_t size : {size_t{24}, 3 * kPage, kMiB, kHeap}) {
    const Region ours(malloc(size), size);
    const Region theirs(road.allocate(size), size);
    ours.Fill(1);
    theirs.Fill(2);
    const Region ours_grown = ours.MovedTo(road.resize(ours.data, 2 * size));
    const Region theirs_grown = theirs.MovedTo(realloc(theirs.data, 2 * size));
    ours_grown.Expect(1);
    theirs_grown.Expect(2);
    free(ours_grown.data);
    road.release(theirs_grown.data);
  }
}

SCENARIO(road_discards) {
  const Road road = FindRoad();
  const Region heap = MapFar(1);
  CHECK(road.advise(heap.data, kHeap, MADV_DONTNEED) == 0);
  ExpectPaged(heap, kZeros);
}

SCENARIO(road_maps) {
  const Road road = FindRoad();
  const Region heap(road.map(nullptr, kHeap, kReadWrite, kAnonymous, -1, 0), kHeap);
  ExpectPaged(heap, kZeros);
  const Region moved = heap.MovedTo(Map(kHeap, PROT_NONE).data);
  CHECK(road.remap(heap.data, kHeap, kHeap, MREMAP_MAYMOVE | MREMAP_FIXED, moved.data) ==
        moved.data);
  ExpectInChild(moved, 10);
  CHECK(road.unmap(moved.data, kHeap) == 0);
  Map(kHeap).Expect(kZeros);
}

SCENARIO(road_allocates) {
  const Road road = FindRoad();
  const Region large(road.allocate(kHeap), kHeap);
  large.Fill(1);
  ExpectPaged(large, 1);
  std::vector<Region> blocks(kHeap / 4000);
  for (size_t i = 0; i < blocks.size(); ++i) {
    blocks[i] = Region(road.allocate(4000), 4000, i * kPage);
    blocks[i].Fill(2);
  }
  PushOut(blocks[blocks.size() / 4]);
  for (const Region& block : blocks) {
    block.Expect(2);
    road.release(block.data);
  }
  road.release(large.data);
}

SCENARIO(road_keeps_errno_and_keys) {
  const Region heap = MapFar(1);
  void* plugin = LoadPlugin();
  for (const char* name : {"plugin_check_errno", "plugin_check_threads"}) {
    if (const int line = Find<int()>(plugin, name)()) Fail(name, "plugin.c", line);
  }
  ExpectPaged(heap, 1);
}

// A namespace that was closed leaves nothing behind that points into it.
SCENARIO(road_is_closed) {
  const Region heap = MapFar(1);
  for (int i = 0; i < 3; ++i) {
    void* plugin = LoadPlugin();
    Road road{};
    Find<decltype(plugin_road)>(plugin, "plugin_road")(&road);
    road.release(road.allocate(kMiB));
    CHECK(dlclose(plugin) == 0);
  }
  ExpectInChild(heap, 1);
}

}  // namespace
}  // namespace scenario
