// Any bytes are a tape that can be played, or give a message that names the file. Each input is
// tried as a file, as what follows a header, and compressed, so that it gets past the checksum.

#include <sys/mman.h>
#include <zstd.h>

#include "base/fd.h"
#include "base/log.h"
#include "prefetch/tape/format.h"
#include "simulator/simulator.h"

namespace farmem {
namespace {

constexpr size_t kLocalPages = 16 * kMiB / kPageSize;  // The smallest budget.
constexpr size_t kMostPlayed = 64;                     // Entries.

void Play(Tape tape) {
  size_t entries = 0;
  for (const Tape::Track& track : tape.tracks) {
    entries += track.size();
    for (const Tape::Entry& entry : track) {
      FARMEM_CHECK(entry.name < tape.names.size() && entry.pages >= 1 &&
                   entry.pages <= kChunkPages);
    }
  }
  if (entries > kMostPlayed) return;
  const Simulator simulator = Simulator::Make(std::move(tape), kLocalPages).value();
  const Simulator::Result result = simulator.RunTape();
  FARMEM_CHECK(result.late <= result.used && result.used <= result.prefetched);
  FARMEM_CHECK(result.fetched() >= simulator.FewestFetches());
}

void Read(const std::string& bytes) {
  const Fd file(memfd_create("tape", MFD_CLOEXEC));
  FARMEM_CHECK(pwrite(file.get(), bytes.data(), bytes.size(), 0) == std::ssize(bytes));
  absl::StatusOr<Tape> tape = ReadTape(file.get(), "fuzzed");
  if (tape.ok()) return Play(*std::move(tape));
  FARMEM_CHECK(tape.status().message().find("'fuzzed'") != absl::string_view::npos);
}

std::string Compress(const std::string& records) {
  std::string packed(ZSTD_compressBound(records.size()), '\0');
  packed.resize(ZSTD_compress(packed.data(), packed.size(), records.data(), records.size(), 1));
  return packed;
}

std::string Numbers(std::initializer_list<uint64_t> numbers) {
  std::string bytes;
  for (uint64_t number : numbers) {
    for (; number >= 0x80; number >>= 7) bytes += static_cast<char>(number | 0x80);
    bytes += static_cast<char>(number);
  }
  return bytes;
}

// Chance seldom makes a whole tape, so this spends each two bytes on one valid entry.
std::string ValidRecords(std::string_view input) {
  using namespace tape_format;
  std::string records =
      Numbers({kProgram, kChunkPages, 0, kName, 32 * kMiB, 0, kName, 5 * kMiB, 3});
  std::array<int64_t, 2> offsets{};
  const size_t entries = std::min(input.size() / 2, kMostPlayed);
  for (size_t i = 0; i < entries; ++i) {
    const auto flags = static_cast<uint8_t>(input[2 * i]);
    const size_t name = flags & 1U;
    const int64_t offset = static_cast<uint8_t>(input[2 * i + 1]) * (name == 0 ? 32 : 5) - 7;
    const int64_t step = offset - std::exchange(offsets[name], offset);
    records += Numbers({kTrack, i > 0 && (flags & 2) != 0 ? 1U : 0U,
                        kTrack + ((flags & 4) != 0 ? kChunkPages : 1 + flags / 8U), name,
                        static_cast<uint64_t>(step < 0 ? -2 * step - 1 : 2 * step)});
  }
  return records + Numbers({kEnd, entries, 0});
}

}  // namespace
}  // namespace farmem

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace farmem;
  const tape_format::Header fields{.version = Tape::kVersion};
  const std::string header(reinterpret_cast<const char*>(&fields), sizeof fields);
  const std::string input(data, data + size);
  Read(input);
  Read(header + input);
  Read(header + Compress(input));
  Read(header + Compress(ValidRecords(input)));
  return 0;
}
