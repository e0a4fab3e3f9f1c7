#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "base/units.h"

namespace farmem {

// A subset of `kPages` consecutive pages, by their index among them.
template <size_t kPages>
class PageBitset {
 public:
  static constexpr size_t kBits = 64;
  static constexpr size_t kWords = kPages / kBits;
  static_assert(kPages % kBits == 0);
  using Words = std::array<uint64_t, kWords>;

  // The indices from `first` up to, but not including, `end`.
  struct Run {
    size_t first;
    size_t end;

    size_t pages() const { return end - first; }
    bool empty() const { return first == end; }
    bool Overlaps(Run other) const { return first < other.end && other.first < end; }
    PageRange In(PageNo chunk) const { return {chunk + first, chunk + end}; }
  };

  static PageBitset All() { return ~PageBitset(); }
  static PageBitset Only(size_t i) { return Of({i, i + 1}); }
  static PageBitset Of(Run run) {
    PageBitset set;
    for (size_t w = run.first / kBits; w * kBits < run.end; ++w) {
      set.words_[w] = ~uint64_t{0};
      if (w == run.first / kBits) set.words_[w] <<= run.first % kBits;
      if (w == run.end / kBits) set.words_[w] &= Bit(run.end) - 1;
    }
    return set;
  }
  // The part of `range` that lies in the chunk that starts at `chunk`.
  static PageBitset Within(PageNo chunk, PageRange range) {
    static_assert(kPages == kChunkPages);
    const PageRange part = range.Intersect(PageRange::ChunkOf(chunk));
    if (part.empty()) return {};
    return Of({part.first.index_in_chunk(), part.first.index_in_chunk() + part.pages()});
  }

  bool operator[](size_t i) const { return (words_[i / kBits] & Bit(i)) != 0; }
  void Add(size_t i) { words_[i / kBits] |= Bit(i); }
  void Remove(size_t i) { words_[i / kBits] &= ~Bit(i); }
  void AddRun(Run run) {
    for (size_t w = run.first / kBits; w * kBits < run.end; ++w) words_[w] |= Mask(run, w);
  }
  void RemoveRun(Run run) {
    for (size_t w = run.first / kBits; w * kBits < run.end; ++w) words_[w] &= ~Mask(run, w);
  }

  // For encoding. Page 0 is the lowest bit of the first word.
  Words& words() { return words_; }
  const Words& words() const { return words_; }

  bool empty() const { return *this == PageBitset(); }
  bool full() const { return *this == All(); }
  size_t count() const {
    size_t total = 0;
    for (const uint64_t word : words_) {
      if (word != 0) total += static_cast<size_t>(std::popcount(word));
    }
    return total;
  }

  // The first page of the run that is a member, or that is not. The run's end if there is none.
  size_t FirstIn(Run run) const {
    return std::min(Find(run.first, WordsUpTo(run.end), 0), run.end);
  }
  size_t FirstNotIn(Run run) const {
    return std::min(Find(run.first, WordsUpTo(run.end), ~uint64_t{0}), run.end);
  }
  bool Overlaps(Run run) const { return FirstIn(run) < run.end; }

  // The first member at or after `from`, or kPages.
  size_t Next(size_t from) const { return Find(from, kWords, 0); }
  // The first run of members at or after `from`. Empty if there is none.
  Run NextRun(size_t from) const {
    const size_t first = Next(from);
    return {first, Find(first, kWords, ~uint64_t{0})};
  }

  template <typename Visit>
  void ForEach(Visit visit) const {
    for (size_t i = Next(0); i < kPages; i = Next(i + 1)) visit(i);
  }
  template <typename Visit>
  void ForEachRun(Visit visit) const {
    for (Run run = NextRun(0); !run.empty(); run = NextRun(run.end)) visit(run);
  }

  PageBitset operator~() const {
    PageBitset result;
    for (size_t w = 0; w < kWords; ++w) result.words_[w] = ~words_[w];
    return result;
  }
  PageBitset& operator|=(const PageBitset& other) {
    for (size_t w = 0; w < kWords; ++w) words_[w] |= other.words_[w];
    return *this;
  }
  PageBitset& operator&=(const PageBitset& other) {
    for (size_t w = 0; w < kWords; ++w) words_[w] &= other.words_[w];
    return *this;
  }
  PageBitset& operator-=(const PageBitset& other) { return *this &= ~other; }
  friend PageBitset operator|(PageBitset a, const PageBitset& b) { return a |= b; }
  friend PageBitset operator&(PageBitset a, const PageBitset& b) { return a &= b; }
  friend PageBitset operator-(PageBitset a, const PageBitset& b) { return a -= b; }
  bool operator==(const PageBitset&) const = default;

 private:
  static constexpr uint64_t Bit(size_t i) { return uint64_t{1} << i % kBits; }

  static constexpr size_t WordsUpTo(size_t end) { return RoundUp(end, kBits) / kBits; }

  // The bits of word `w` that lie in the run.
  static uint64_t Mask(Run run, size_t w) {
    uint64_t mask = ~uint64_t{0};
    if (w == run.first / kBits) mask <<= run.first % kBits;
    if (w == run.end / kBits) mask &= Bit(run.end) - 1;
    return mask;
  }

  // The first bit at or after `from`, and before `end_word`, that differs from `flip`. kPages if
  // there is none.
  size_t Find(size_t from, size_t end_word, uint64_t flip) const {
    for (size_t w = from / kBits; w < end_word; ++w) {
      uint64_t word = words_[w] ^ flip;
      if (w == from / kBits) word &= ~(Bit(from) - 1);
      if (word != 0) return w * kBits + static_cast<size_t>(std::countr_zero(word));
    }
    return kPages;
  }

  Words words_{};
};

// Some of the pages of one chunk.
using PageSet = PageBitset<kChunkPages>;

}  // namespace farmem
