#include "prefetch/references/prefetcher.h"

#include <catch2/catch.hpp>
#include <deque>
#include <map>
#include <random>
#include <set>

namespace farmem {
namespace {

// Some resident pages of words, and a heap of which only the last pages to come are resident.
class Program final : public ResidentMemory {
 public:
  static constexpr PageNo kWords{uint64_t{1} << 20};
  static constexpr PageNo kHeap{uint64_t{1} << 19};  // As low as a JVM's.
  static constexpr size_t kHeapPages = 20'000;
  static constexpr size_t kObjectBytes = 256;
  static constexpr size_t kWordsInPage = kPageSize / 8;

  uint64_t AnyObject() {
    return (kHeap.number() * kPageSize + random() % (kHeapPages * kPageSize)) / kObjectBytes *
           kObjectBytes;
  }

  void SetRoundTrip(float microseconds) {
    prefetcher_->SetCosts(CostModel(CostModel::Micros(microseconds)));
  }
  void Touch(uint64_t address) {
    const PageNo page(address / kPageSize);
    const bool missed = Fetch(page, false);
    if (!missed && !std::exchange(resident_[page], false)) return;
    ++(missed ? misses : hits);
    prefetcher_->OnAccess({address, 1, missed});
    for (; prefetcher_->Step(requests_);
         requests_.from_arrays.Clear(), requests_.from_fields.Clear()) {
      for (const PrefetchList* const list : {&requests_.from_arrays, &requests_.from_fields}) {
        for (const Prefetch& request : list->requests())
          Fetch(request.first, request.marker.has_value());
      }
    }
  }
  // What the heap holds: each object has two references, and nothing else.
  static uint64_t FieldOf(uint64_t object, size_t offset) {
    if (offset != 16 && offset != 40) return 0;
    const uint64_t hash = (object + offset) * 0x9E3779B97F4A7C15 >> 20;
    return kHeap.address() + hash % (kHeapPages * kPageSize) / kObjectBytes * kObjectBytes;
  }
  void SetNarrow(size_t index, uint64_t value) {
    std::memcpy(reinterpret_cast<std::byte*>(words.data()) + 4 * index, &value, 4);
  }

  std::mt19937_64 random{1};
  std::vector<uint64_t> words = std::vector<uint64_t>(2000 * kWordsInPage);
  std::set<PageNo> far_words;
  size_t misses = 0;
  size_t hits = 0;
  size_t fetched = 0;
  size_t pages_read = 0;

 private:
  bool Fetch(PageNo page, bool marker) {
    if (far_words.erase(page) > 0) return true;
    if (!resident_.try_emplace(page, marker).second) return false;
    ++fetched;
    order_.push_back(page);
    if (order_.size() > kHeapPages / 4) resident_.erase(order_.front()), order_.pop_front();
    return true;
  }
  PageRange range() const { return PageRange::Of(kWords, words.size() / kWordsInPage); }
  Outcome Read(uintptr_t address, std::span<std::byte> to) override {
    const PageNo page = PageAt(address);
    if (PageAt(address + to.size() - 1) != page) FAIL("a read crosses a page");
    if (far_words.contains(page)) return Outcome::kFar;
    if (range().Contains(page)) {
      ++pages_read;
      std::memcpy(to.data(),
                  reinterpret_cast<std::byte*>(words.data()) + (address - kWords.address()),
                  to.size());
      return Outcome::kRead;
    }
    const auto found = resident_.find(page);
    if (!PageRange::Of(kHeap, kHeapPages).Contains(page)) return Outcome::kUnreadable;
    if (found == resident_.end()) return Outcome::kFar;
    if (found->second) return Outcome::kUnreadable;
    for (size_t at = 0; at + 8 <= to.size(); at += 8) {
      const uint64_t word =
          FieldOf(RoundDown(address + at, kObjectBytes), (address + at) % kObjectBytes);
      std::memcpy(&to[at], &word, 8);
    }
    return Outcome::kRead;
  }
  size_t KeepFar(std::span<Reference> references) override {
    size_t count = 0;
    for (const Reference& it : references) {
      const bool in_heap = PageRange::Of(kHeap, kHeapPages).Contains(it.page);
      if (in_heap ? !resident_.contains(it.page) : far_words.contains(it.page))
        references[count++] = it;
    }
    return count;
  }
  std::optional<PageNo> NextResident(PageNo from) override {
    return from < range().end ? std::optional(std::max(from, kWords)) : std::nullopt;
  }

  std::map<PageNo, bool> resident_;  // With whether it is a marker.
  std::deque<PageNo> order_;
  std::unique_ptr<ReferencePrefetcher> prefetcher_ = std::make_unique<ReferencePrefetcher>(*this);
  ReferenceRequests requests_;
};

TEST_CASE("arrays of pointers are found and followed, in either direction and several at once") {
  const size_t entry_words = GENERATE(1U, 3U);
  const size_t arrays = GENERATE(1U, 2U);
  const bool backward = GENERATE(false, true);
  CAPTURE(entry_words, arrays, backward);
  constexpr size_t kEntries = 30'000;
  Program program;
  const size_t length = program.words.size() / arrays / entry_words;
  for (size_t i = 0; i < program.words.size(); ++i)
    program.words[i] = i % entry_words == 0 ? program.AnyObject() : program.random() >> (i % 64);

  std::vector<size_t> done(arrays, length / 2);
  for (size_t step = 0; step < kEntries; ++step) {
    const size_t array = program.random() % arrays;
    const size_t entry = backward ? done[array]-- : done[array]++;
    program.Touch(program.words[(array * length + entry) * entry_words] + 40);
  }
  CHECK(program.misses + program.hits < kEntries / 8);
  CHECK(program.fetched < kEntries * 17 / 20);
}

TEST_CASE("an array's own pages come before the program reaches them") {
  constexpr int64_t kPages = 60;
  constexpr int64_t kResident = 20;
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (int64_t i = kResident; i < kPages; ++i) program.far_words.insert(Program::kWords + i);
  for (size_t i = 0; i < kPages * Program::kWordsInPage; ++i) {
    REQUIRE_FALSE(program.far_words.contains(PageAt(Program::kWords.address() + 8 * i)));
    program.Touch(program.words[i]);
  }
}

TEST_CASE("a cursor that rests is not moved on by other accesses to its pages") {
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (size_t i = 0; i < 10'000; ++i) program.Touch(program.words[i]);
  REQUIRE(program.misses < 2000);

  program.fetched = program.misses = 0;
  for (size_t i = 0; i < 20'000; ++i) program.Touch(program.AnyObject() + 128);
  CHECK(program.fetched < program.misses * 101 / 100);
}

TEST_CASE("an array is followed again after the program turns to the far end of its objects") {
  constexpr size_t kEntries = 20'000;
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (size_t i = 0; i < kEntries; ++i) program.Touch(program.words[i]);
  program.misses = 0;
  for (size_t i = kEntries; i < 2 * kEntries; ++i) program.Touch(program.words[i] + 200);
  CHECK(program.misses < kEntries / 8);
}

TEST_CASE("indices and compressed references are followed, with their base and scale inferred") {
  const auto [base, scale, step] =
      GENERATE(table<uint64_t, uint64_t, size_t>({{0, 1, 1},
                                                  {0, 8, 1},
                                                  {Program::kHeap.address() + 8, 8, 1},
                                                  {Program::kHeap.address() + 16, 24, 2},
                                                  {Program::kHeap.address(), 200, 4}}));
  const bool backward = GENERATE(false, true);
  CAPTURE(base, scale, step, backward);
  constexpr size_t kEntries = 30'000;
  Program program;
  std::vector<uint64_t> addresses;
  for (size_t i = 0; i < 2 * program.words.size(); i += step) {
    const uint64_t value = (program.AnyObject() + 16 + program.random() % 200 - base) / scale;
    program.SetNarrow(i, value);
    addresses.push_back(base + value * scale);
  }
  for (size_t i = 0; i < kEntries; ++i)
    program.Touch(addresses[backward ? addresses.size() / 2 - i : addresses.size() / 2 + i]);
  CHECK(program.misses + program.hits < kEntries / 8);
  CHECK(program.fetched < kEntries * 8 / 10);
}

TEST_CASE("the fields that the program follows are learnt, and forgotten when it stops") {
  constexpr size_t kEntries = 20'000;
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (size_t i = 0; i < kEntries; ++i) {
    const uint64_t child = Program::FieldOf(program.words[i], 16);
    for (const uint64_t object : {program.words[i], child, Program::FieldOf(child, 40)})
      program.Touch(object + 8);
  }
  CHECK(program.misses + program.hits < 3 * kEntries / 5);
  CHECK(program.fetched < 3 * kEntries * 8 / 10);

  program.fetched = 0;
  for (size_t i = kEntries; i < 2 * kEntries; ++i) program.Touch(program.words[i]);
  CHECK(program.fetched < kEntries * 9 / 10);
}

TEST_CASE("references are followed from the objects that miss, where that hides a wait") {
  Program program;
  program.SetRoundTrip(200);
  size_t visits = 0;
  const std::function<void(uint64_t, int)> visit = [&](uint64_t object, int depth) {
    ++visits;
    program.Touch(object + 8);
    if (depth == 0) return;
    for (const size_t field : {16U, 40U}) visit(Program::FieldOf(object, field), depth - 1);
  };
  SECTION("a tree") {
    for (int tree = 0; tree < 30; ++tree) visit(program.AnyObject(), 9);
    CHECK(program.misses < visits / 2);
  }
  SECTION("a tree in a store that is near") {
    program.SetRoundTrip(20);
    for (int tree = 0; tree < 30; ++tree) visit(program.AnyObject(), 9);
    CHECK(program.fetched == program.misses);
  }
  SECTION("a list, on which nothing can be gained") {
    for (int list = 0; list < 1000; ++list) {
      uint64_t object = program.AnyObject();
      for (int node = 0; node < 20; ++node, object = Program::FieldOf(object, 16))
        program.Touch(object + 8);
    }
    CHECK(program.fetched == program.misses);
  }
}

TEST_CASE("misses that follow no array cost few reads, and fetch next to nothing more") {
  constexpr size_t kAccesses = 100'000;
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (size_t i = 0; i < kAccesses; ++i) program.Touch(program.AnyObject());
  CHECK(program.fetched < program.misses * 101 / 100);
  CHECK(program.pages_read < program.misses / 3);
}

TEST_CASE("a short walk now and then does not keep the search at its full rate") {
  Program program;
  for (uint64_t& word : program.words) word = program.AnyObject();
  for (size_t round = 0, next = 0; round < 10; ++round) {
    for (size_t i = 0; i < 1500; ++i) program.Touch(program.words[next++]);
    for (size_t i = 0; i < 30'000; ++i) program.Touch(program.AnyObject());
  }
  CHECK(program.pages_read < program.misses / 2);
}

}  // namespace
}  // namespace farmem
