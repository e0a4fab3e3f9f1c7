#pragma once

#include <deque>
#include <memory>
#include <string_view>
#include <utility>

#include "prefetch/tape/tape.h"

struct ZSTD_CCtx_s;

namespace farmem {

// This many single pages cost more than their chunk.
inline constexpr int64_t kDensePages = 96;

// Something that a thread needed, as the tracer saw it.
struct TraceEvent {
  uint32_t thread;
  AllocationName name;
  int32_t offset;
  uint32_t pages;
  bool scattered = false;  // Its chunk could not have come whole.
};

// Turns a trace into a tape, and streams that to a file. Its memory does not grow with the trace.
class TapeWriter {
 public:
  // The descriptor stays the caller's.
  TapeWriter(int descriptor, std::string_view program, size_t window_pages);

  void Add(const TraceEvent& event);
  // For the events that follow.
  void SetWindow(size_t pages) { window_ = RoundUp(pages, kChunkPages) / kChunkPages; }
  void NoteGap() { cut_short_ = true; }
  bool cut_short() const { return cut_short_; }
  // The file is a tape only once this has succeeded.
  absl::Status Finish();

 private:
  void Put(std::initializer_list<uint64_t> numbers);
  void Flush(bool last);
  void Write(const void* bytes, size_t count);

  struct PendingEntry : TraceEvent {
    // If it became a dense stretch here, and not in the tracer: the last page that it took in.
    std::optional<int32_t> last_page;
    size_t window;
    uint64_t since;  // By `events_`.
  };
  struct NameState {
    uint32_t index;
    int32_t offset;  // Of its last entry.
  };

  void Emit(const PendingEntry& event);

  int descriptor_;
  std::shared_ptr<ZSTD_CCtx_s> zstd_;
  std::vector<uint8_t> plain_;
  // These are held back, since they may turn out to be part of a dense stretch.
  std::deque<PendingEntry> pending_;
  std::deque<PendingEntry> emitted_;  // Those with a last page that were emitted lately.
  std::map<AllocationName, NameState> names_;
  std::map<uint32_t, size_t> tracks_;  // By thread.
  std::optional<size_t> track_;
  size_t window_ = 0;  // In chunks.
  size_t emitted_window_ = 0;
  uint64_t events_ = 0;
  size_t entries_ = 0;
  bool cut_short_ = false;
  int error_ = 0;
};

}  // namespace farmem
