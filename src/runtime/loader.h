// Brings claimed pages in: reads them, checks them and installs them. The fault thread and the
// prefetch thread have one each. Nothing here allocates.
#pragma once

#include "runtime/workshop.h"

namespace farmem {

class Loader {
 public:
  // How many single pages each thread may have on their way.
  static constexpr size_t kDemandPages = 64;
  static constexpr size_t kPrefetchPages = 256;

  Loader(Workshop workshop, Queue& queue, Lane lane);

  // False if there was no address space for them.
  bool has_buffers() const { return !buffers_.range().empty(); }
  bool idle() const { return transfers_ == 0 && ready_chunks_.empty() && ready_pages_.empty(); }
  bool has_room_for_page() const { return !free_pages_.empty(); }
  bool has_room_for_chunk() const;
  size_t chunks_in_flight() const { return kChunks - free_chunks_.size(); }

  // The Start methods need the pager's lock and room, and claim the pages. A marker is shelved
  // instead of installed, unless a thread already waits for it.

  // A Far page, or a Zero one that is no marker.
  void StartPage(Chunk& chunk, size_t index, bool protect, bool marker);
  // Far and Zero pages. If `pages` is the whole chunk it goes in as a huge page, and any resident
  // pages are merged into that.
  void StartChunk(Chunk& chunk, const PageSet& pages, Frame frame, bool marker);
  // Needs room for both a page and a chunk.
  void StartStaged(Chunk& chunk, size_t index, bool protect);

  // For the fault thread, when a thread waits for a page that is on its way.
  void NoteWait() { hurry_ = true; }

  // Does what can be done without waiting, and returns whether that was anything.
  bool Poll();

 private:
  static constexpr size_t kChunks = 8;
  static constexpr uint64_t kChunkTag = uint64_t{1} << 32;

  struct PageLoad {
    Chunk* chunk;
    size_t index;
    bool protect;
    bool marker;
    bool fetched;  // Otherwise it is zeros, or comes from the shelf and has been checked.
    bool patched;
    uint8_t attempt;
    int error;
  };
  struct ChunkLoad {
    Chunk* chunk;
    Frame frame;
    PageSet fetched;
    PageSet zeros;
    PageSet merged;
    PageSet patched;
    PageSet unchecked;
    PageSet spoilt;  // One of their copies was wrong.
    uint8_t attempt;
    bool staged;
    bool marker;
    bool had_small_pages;
    size_t transfers;
    int error;
  };

  std::byte* buffer(size_t id) const { return (buffers_.range().first + id).pointer(); }
  void CheckVacant(const Chunk& chunk, const PageSet& occupied) const;
  void ForgetGuarded(Chunk& chunk, const PageSet& marked);
  void FinishPages();
  void Read(size_t id);
  bool MayTryAgain(int error, uint8_t& attempt) const;
  // Returns false if some pages are being read again.
  bool CheckChunk(size_t id);
  void FinishChunk(ChunkLoad& load);
  void ApplyPatches(const Chunk& chunk, size_t index, std::byte* bytes);
  void InstallChunk(ChunkLoad& load);
  int Check(const Chunk& chunk, size_t index, const std::byte* bytes) const;
  int CopyAndCheck(const Chunk& chunk, size_t index, std::byte* to) const;
  void CountFetched(const Chunk& chunk, size_t pages);
  bool CountMarker(bool wanted);
  void Fail(Chunk& chunk, const PageSet& pages, int error);

  Pager& pager_;
  const Mover& mover_;
  const std::string& store_name_;
  Queue& queue_;
  Lane lane_;
  raw::Mapping buffers_;
  size_t transfers_ = 0;
  bool hurry_ = false;
  bool reported_failure_ = false;
  std::array<PageLoad, kPrefetchPages> pages_{};
  std::array<ChunkLoad, kChunks> chunks_{};
  BoundedVector<size_t, kPrefetchPages> free_pages_;
  BoundedVector<size_t, kPrefetchPages> ready_pages_;
  BoundedVector<size_t, kChunks> free_chunks_;
  BoundedVector<size_t, kChunks> ready_chunks_;
};

}  // namespace farmem
