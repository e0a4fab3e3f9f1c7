#include "prefetch/tape/writer.h"

#include <unistd.h>

#include <cerrno>

#include "base/log.h"
#include "prefetch/tape/format.h"

namespace farmem {
namespace {

using tape_format::Tag;

// Enough to see that the chunks of sixteen interleaved streams are dense.
constexpr size_t kHeldBack = 16 * kDensePages;
// One of many streams takes long over a chunk, and its last pages may be too few to prove dense. So
// a dense stretch can be continued until this many events after it began.
constexpr size_t kContinuableFor = 2 * kHeldBack;
constexpr size_t kOutputBytes = 16 * kKiB;  // On the stack.

bool Within(const TraceEvent& part, const TraceEvent& whole) {
  return part.thread == whole.thread && part.name == whole.name && part.offset >= whole.offset &&
         int64_t{part.offset} + part.pages <= int64_t{whole.offset} + whole.pages;
}

}  // namespace

TapeWriter::TapeWriter(int descriptor, std::string_view program, size_t window_pages)
    : descriptor_(descriptor),
      zstd_(ZSTD_createCCtx_advanced(tape_format::kAllocator), ZSTD_freeCCtx) {
  FARMEM_CHECK(zstd_ != nullptr);
  ZSTD_CCtx_setParameter(zstd_.get(), ZSTD_c_checksumFlag, 1);
  ZSTD_CCtx_setParameter(zstd_.get(), ZSTD_c_windowLog, tape_format::kWindowLog);
  const tape_format::Header header{.version = Tape::kVersion};
  Write(&header, sizeof header);
  program = program.substr(0, Tape::kLongestProgram);
  Put({Tag::kProgram, window_pages, program.size()});
  for (const char letter : program) Put({static_cast<uint8_t>(letter)});
}

// A dense stretch takes the place of the first of its single pages.
void TapeWriter::Add(const TraceEvent& event) {
  // Age is counted in events. If it were in entries, each merge would keep the rest back for
  // longer, and so make the next merge likelier.
  ++events_;
  for (; !pending_.empty() && events_ - pending_.front().since > kHeldBack; pending_.pop_front()) {
    Emit(pending_.front());
    if (pending_.front().last_page) emitted_.push_back(pending_.front());
  }
  while (!emitted_.empty() && events_ - emitted_.front().since > kContinuableFor)
    emitted_.pop_front();

  const bool single = event.pages < kChunkPages;
  if (event.scattered && single) return pending_.push_back({event, std::nullopt, window_, events_});

  TraceEvent dense = event;
  bool is_dense = !single;
  std::optional<int32_t> last_page;
  if (single) {
    dense.offset -= event.offset % int32_t{kChunkPages};
    dense.pages = kChunkPages;
    last_page = event.offset;
    const auto holds = [&](const PendingEntry& it) {
      return it.last_page && it.offset == dense.offset && Within(event, it);
    };
    if (const auto held = std::ranges::find_if(pending_, holds); held != pending_.end()) {
      held->last_page = last_page;
      return;
    }
    is_dense = std::ranges::any_of(emitted_, [&](const PendingEntry& it) {
      return holds(it) && std::abs(event.offset - *it.last_page) == 1;
    });
  }

  const auto is_part = [&](const TraceEvent& it) {
    return it.pages < kChunkPages && !it.scattered && Within(it, dense);
  };
  const auto first = std::ranges::find_if(pending_, is_part);
  if (!is_dense && std::count_if(first, pending_.end(), is_part) < kDensePages) {
    pending_.push_back({event, std::nullopt, window_, events_});
  } else if (first == pending_.end()) {
    pending_.push_back({dense, last_page, window_, events_});
  } else {
    *first = {dense, last_page, first->window, first->since};
    std::erase_if(pending_, is_part);
  }
}

void TapeWriter::Emit(const PendingEntry& event) {
  const bool no_track = tracks_.size() == Tape::kMostTracks && !tracks_.contains(event.thread);
  if (entries_ == Tape::kMostEntries || no_track) return NoteGap();
  ++entries_;

  const auto [named, is_new] =
      names_.try_emplace(event.name, NameState{static_cast<uint32_t>(names_.size()), 0});
  if (is_new) Put({Tag::kName, event.name.bytes, event.name.nth});
  const size_t track = tracks_.try_emplace(event.thread, tracks_.size()).first->second;
  if (std::exchange(track_, track) != track) Put({Tag::kTrack, track});
  if (std::exchange(emitted_window_, event.window) != event.window)
    Put({Tag::kWindow, event.window});
  const int64_t step = int64_t{event.offset} - std::exchange(named->second.offset, event.offset);
  Put({Tag::kTrack + event.pages, named->second.index,
       (static_cast<uint64_t>(step) << 1) ^ static_cast<uint64_t>(step >> 63)});
  if (plain_.size() >= tape_format::kBufferBytes) Flush(false);
}

absl::Status TapeWriter::Finish() {
  for (; !pending_.empty(); pending_.pop_front()) Emit(pending_.front());
  Put({Tag::kEnd, entries_, cut_short_ ? 1U : 0U});
  Flush(true);
  return error_ == 0 ? absl::OkStatus() : ErrnoStatus(error_, "write");
}

void TapeWriter::Put(std::initializer_list<uint64_t> numbers) {
  for (uint64_t number : numbers) {
    for (; number >= 0x80; number >>= 7) plain_.push_back(static_cast<uint8_t>(number | 0x80));
    plain_.push_back(static_cast<uint8_t>(number));
  }
}

void TapeWriter::Flush(bool last) {
  std::array<uint8_t, kOutputBytes> packed;
  ZSTD_inBuffer input{plain_.data(), plain_.size(), 0};
  for (size_t unflushed = 1; input.pos < input.size || (last && unflushed > 0);) {
    ZSTD_outBuffer output{packed.data(), packed.size(), 0};
    unflushed =
        ZSTD_compressStream2(zstd_.get(), &output, &input, last ? ZSTD_e_end : ZSTD_e_continue);
    FARMEM_CHECK(ZSTD_isError(unflushed) == 0);
    Write(packed.data(), output.pos);
  }
  plain_.clear();
}

void TapeWriter::Write(const void* bytes, size_t count) {
  for (size_t done = 0; done < count && error_ == 0;) {
    const ssize_t written = TEMP_FAILURE_RETRY(
        write(descriptor_, static_cast<const char*>(bytes) + done, count - done));
    if (written < 0) error_ = errno;
    done += static_cast<size_t>(std::max<ssize_t>(written, 0));
  }
}

}  // namespace farmem
