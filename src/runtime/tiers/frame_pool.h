#pragma once

#include <optional>

#include "base/bounded_vector.h"
#include "uffd/mover.h"

namespace farmem {

// One of the mover's huge frames.
struct Frame {
  PageNo first;
  bool filled = false;  // Holds memory with old bytes in it. An empty frame reads as zeros.
};

// Last in, first out, because the frame that was used last is still in the CPU's cache.
class FramePool {
 public:
  size_t filled_pages() const { return filled_.size() * kChunkPages; }

  void Put(Frame frame) { (frame.filled ? filled_ : empty_).Push(frame); }
  std::optional<Frame> TakeFilled() { return Take(filled_); }
  std::optional<Frame> TakeEmpty() { return Take(empty_); }
  std::optional<Frame> TakeAny() { return filled_.empty() ? TakeEmpty() : TakeFilled(); }

 private:
  using Stack = BoundedVector<Frame, Mover::kHugeFrames>;
  static std::optional<Frame> Take(Stack& stack) {
    return stack.empty() ? std::nullopt : std::optional(stack.Pop());
  }

  Stack filled_;
  Stack empty_;
};

}  // namespace farmem
