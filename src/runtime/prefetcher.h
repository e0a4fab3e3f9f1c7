// The prefetch thread's work: it turns the pager's requests into loads, in order.
#pragma once

#include "runtime/chaser.h"
#include "runtime/loader.h"

namespace farmem {

class Prefetcher {
 public:
  Prefetcher(Workshop workshop, Queue& queue);

  // Starts the requests that there is room for. Call it when the bell has rung, or Poll has worked.
  void Admit();
  bool Poll();
  bool has_buffers() const { return loader_.has_buffers(); }
  bool is_loading() const { return !loader_.idle(); }

 private:
  void PoisonLostPages();
  // These need the lock, and return false if the request has to wait.
  bool AdmitPage(const Request& request, Chunk& chunk);
  bool AdmitRun(const Request& request, Chunk& chunk, const PageSet& run);
  bool HasRoomFor(const Chunk& chunk, size_t pages);
  // Returns whether any request is waiting.
  bool TakeHints();

  Pager& pager_;
  const Mover& mover_;
  Loader loader_;
  Chaser chaser_;
};

}  // namespace farmem
