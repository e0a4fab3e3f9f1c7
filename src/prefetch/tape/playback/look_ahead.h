#pragma once

#include "prefetch/tape/playback/cursor.h"
#include "prefetch/tape/playback/resolver.h"

namespace farmem::playback {

// Requests the entries ahead of a cursor that are not local, and places keys among them. It owns
// the length, which says how far ahead that goes for every thread.
class LookAhead {
 public:
  LookAhead(const Resolver& resolver, size_t local_pages)
      : resolver_(resolver), local_pages_(local_pages) {}

  // `threads` share the budget. The fault in hand brings `current` in, so that is not requested.
  void Extend(Cursor& cursor, size_t threads, PageNo current, PrefetchList& out);
  // What was requested has pushed out something that is needed.
  void Shrink() { length_ -= length_ * kLookAheadShrinkPercent / 100; }
  void Resize(size_t local_pages) { local_pages_ = local_pages; }

 private:
  void UpdateLength(const Cursor& cursor, size_t threads);

  const Resolver& resolver_;
  size_t local_pages_;
  size_t length_ = kLongestLookAhead;
};

}  // namespace farmem::playback
