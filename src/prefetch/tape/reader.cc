#include <fcntl.h>

#include <cerrno>
#include <memory>
#include <utility>

#include "base/fd.h"
#include "base/parse.h"
#include "prefetch/tape/format.h"
#include "prefetch/tape/tape.h"

namespace farmem {
namespace {

using tape_format::Tag;

// No allocation is larger than user space.
constexpr uint64_t kLargestAllocation = uint64_t{1} << 47;
// The difference between two 32-bit offsets, with its sign as one more bit.
constexpr uint64_t kLargestZigzag = uint64_t{1} << 33;

// The numbers in the frame, a buffer at a time. After a failure it gives zeros.
class NumberReader {
 public:
  explicit NumberReader(int descriptor) : descriptor_(descriptor) {
    ZSTD_DCtx_setParameter(zstd_.get(), ZSTD_d_windowLogMax, tape_format::kWindowLog);
  }

  const char* failure() const { return failure_; }
  void Fail(const char* why) {
    if (failure_ == nullptr) failure_ = why;
  }

  uint64_t Next(uint64_t largest) {
    uint64_t value = 0;
    for (int shift = 0; shift < 63; shift += 7) {
      if (!Fill()) break;
      const uint8_t byte = plain_[taken_++];
      value |= uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80 && value <= largest) return value;
      if (byte < 0x80) break;
    }
    Fail("is corrupt");
    return 0;
  }

  // Reaching the end of the frame is what checks the checksum.
  void ExpectEnd() {
    if (Fill() || input_.pos < input_.size || ReadMore()) Fail("is corrupt");
  }

 private:
  bool ReadMore() {
    const ssize_t count = TEMP_FAILURE_RETRY(read(descriptor_, packed_.data(), packed_.size()));
    input_ = {packed_.data(), static_cast<size_t>(std::max<ssize_t>(count, 0)), 0};
    return count > 0;
  }

  bool Fill() {
    while (taken_ == available_ && !frame_ended_ && failure_ == nullptr) {
      const bool at_end_of_file = input_.pos == input_.size && !ReadMore();
      ZSTD_outBuffer output{plain_.data(), plain_.size(), 0};
      const size_t result = ZSTD_decompressStream(zstd_.get(), &output, &input_);
      if (ZSTD_isError(result) != 0) Fail("is corrupt");
      frame_ended_ = result == 0;
      if (at_end_of_file && output.pos == 0 && !frame_ended_) Fail("is truncated");
      taken_ = 0;
      available_ = output.pos;
    }
    return taken_ < available_ && failure_ == nullptr;
  }

  int descriptor_;
  std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> zstd_{
      ZSTD_createDCtx_advanced(tape_format::kAllocator), ZSTD_freeDCtx};
  std::vector<uint8_t> packed_ = std::vector<uint8_t>(tape_format::kBufferBytes);
  std::vector<uint8_t> plain_ = std::vector<uint8_t>(tape_format::kBufferBytes);
  ZSTD_inBuffer input_{nullptr, 0, 0};
  size_t taken_ = 0;
  size_t available_ = 0;
  bool frame_ended_ = false;
  const char* failure_ = nullptr;
};

void ReadRecords(NumberReader& in, Tape& tape) {
  constexpr uint64_t kAny = UINT64_MAX;
  if (in.Next(kAny) != Tag::kProgram) return in.Fail("is corrupt");
  tape.window_pages = in.Next(UINT32_MAX);
  tape.program.resize(in.Next(Tape::kLongestProgram));
  for (char& letter : tape.program) letter = static_cast<char>(in.Next(UINT8_MAX));

  std::vector<int64_t> offsets;
  size_t track = 0;
  size_t entries = 0;
  uint16_t window = 0;
  bool resized = false;
  for (bool switched = false; in.failure() == nullptr;) {
    const uint64_t tag = in.Next(Tag::kWindow);
    if (tag == Tag::kEnd) {
      if (in.Next(kAny) != entries || switched) in.Fail("is corrupt");
      tape.cut_short = in.Next(1) == 1;
      return in.ExpectEnd();
    }
    if (tag == Tag::kName && tape.names.size() < Allocations::kMost) {
      const uint64_t bytes = in.Next(kLargestAllocation);
      tape.names.push_back({bytes, static_cast<uint32_t>(in.Next(Allocations::kMost - 1))});
      offsets.push_back(0);
    } else if (tag == Tag::kTrack && !std::exchange(switched, true)) {
      track = in.Next(std::min(tape.tracks.size(), Tape::kMostTracks - 1));
      if (track == tape.tracks.size()) tape.tracks.emplace_back();
    } else if (tag == Tag::kWindow && !std::exchange(resized, true)) {
      window = static_cast<uint16_t>(in.Next(UINT16_MAX));
    } else if (tag > Tag::kTrack && tag < Tag::kWindow && !tape.names.empty() &&
               !tape.tracks.empty() && ++entries <= Tape::kMostEntries) {
      switched = resized = false;
      const size_t name = in.Next(tape.names.size() - 1);
      const uint64_t zigzag = in.Next(kLargestZigzag);
      const int64_t offset = offsets[name] += static_cast<int64_t>((zigzag >> 1) ^ -(zigzag & 1));
      if (offset <= -int64_t{kChunkPages} || !std::in_range<int32_t>(offset) ||
          offset > static_cast<int64_t>(tape.names[name].bytes / kPageSize)) {
        in.Fail("is corrupt");
      }
      tape.tracks[track].push_back({static_cast<uint32_t>(name), static_cast<int32_t>(offset),
                                    static_cast<uint16_t>(tag - Tag::kTrack), window});
    } else {
      in.Fail("is corrupt");
    }
  }
}

}  // namespace

absl::StatusOr<Tape> ReadTape(int descriptor, const std::string& path) {
  const std::string subject = "the tape " + Quote(path);
  tape_format::Header header;
  const ssize_t size = TEMP_FAILURE_RETRY(read(descriptor, &header, sizeof header));
  if (size < 0) return ErrnoStatus(errno, "cannot read " + subject);
  if (header.magic != tape_format::Header().magic) {
    return absl::InvalidArgumentError(Quote(path) + " is not a tape; make one with --record");
  }
  const auto damaged = [&](const char* why) {
    return absl::DataLossError(subject + " " + why + "; record it again");
  };
  if (size != sizeof header) return damaged("is truncated");
  if (header.version == 0) return damaged("is corrupt");
  if (header.version > Tape::kVersion) {
    return absl::UnimplementedError(subject + " has the newer format " +
                                    std::to_string(header.version) +
                                    "; upgrade farmem, or record it again");
  }

  Tape tape;
  tape.version = header.version;
  NumberReader numbers(descriptor);
  ReadRecords(numbers, tape);
  if (numbers.failure() != nullptr) return damaged(numbers.failure());
  return tape;
}

absl::StatusOr<Tape> ReadTape(const std::string& path) {
  // A pipe with no writer must not make us wait.
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file.valid()) {
    return absl::NotFoundError("cannot open the tape " + Quote(path) + ": " + ErrnoText(errno) +
                               "; check its name, or make it with --record");
  }
  fcntl(file.get(), F_SETFL, 0);
  return ReadTape(file.get(), path);
}

}  // namespace farmem
