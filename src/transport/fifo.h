#pragma once

#include <algorithm>
#include <array>
#include <span>

#include "base/log.h"

namespace farmem {

// A bounded first-in, first-out queue for one thread. An element keeps its address until it is
// popped. An emptied queue starts again at its first slot, so a lightly used one stays in cache.
template <typename T, size_t kCapacity>
class Fifo {
 public:
  bool empty() const { return size_ == 0; }
  size_t size() const { return size_; }
  T& operator[](size_t index) { return slots_[(head_ + index) % kCapacity]; }
  T& front() { return slots_[head_]; }

  // The elements from `index` on that are adjacent in memory, at most `limit` of them.
  std::span<T> Run(size_t index, size_t limit) {
    const size_t slot = (head_ + index) % kCapacity;
    return {&slots_[slot], std::min({limit, size_ - index, kCapacity - slot})};
  }

  void Push(const T& value) {
    FARMEM_CHECK(size_ < kCapacity);
    (*this)[size_++] = value;
  }
  void Pop() { head_ = --size_ == 0 ? 0 : (head_ + 1) % kCapacity; }
  // Pops as many elements as fit into `out`, and returns how many that was.
  size_t PopInto(std::span<T> out) {
    size_t count = 0;
    for (; count < out.size() && !empty(); Pop()) out[count++] = front();
    return count;
  }
  void Clear() { head_ = size_ = 0; }

 private:
  size_t head_ = 0;
  size_t size_ = 0;
  std::array<T, kCapacity> slots_;
};

}  // namespace farmem
